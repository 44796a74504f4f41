"""The pictures of the README and the gallery: `python -m examples.pictures front FILE`."""

import argparse
import math
from collections.abc import Callable
from pathlib import Path

import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torch import Tensor

import torchsphere as ts
from examples.digits import digits, encoder, neighbour_accuracy
from examples.plain_loop import train

ROWS, STEPS, REACH = 600, 600, 3.6
GREEN, RED = "#276749", "#c53030"
CAUSES = {
    "offset": "an offset",
    "spread": "unequal spread",
    "axes": "odd coordinates",
    "finer": "corners or skew",
}


def clouds() -> dict[str, Tensor]:
    """Each distribution has mean 0 and the identity as its covariance."""
    angles = torch.randint(3, (ROWS, 1)) * (2 * math.pi / 3)
    lobes = 1.6**0.5 * torch.cat([angles.sin(), angles.cos()], 1) + 0.2**0.5 * torch.randn(ROWS, 2)
    cross = torch.randn(ROWS, 2) * torch.tensor([[1.4, 0.2], [0.2, 1.4]])[torch.randint(2, (ROWS,))]
    ring = 1.96**0.5 * torch.nn.functional.normalize(torch.randn(ROWS, 2))
    ring += 0.02**0.5 * torch.randn(ROWS, 2)
    return {"Gaussian": torch.randn(ROWS, 2), "ring": ring, "cross": cross, "three lobes": lobes}


def scatter(
    ax: Axes, x: Tensor, title: str, caption: str, good: bool, classes: Tensor | None = None
) -> None:
    colors = {"color": "#2b6cb0"} if classes is None else {"c": classes, "cmap": "tab10"}
    ax.scatter(x[:, 0], x[:, 1], 5, linewidths=0, **colors)
    ax.set(xlim=(-REACH, REACH), ylim=(-REACH, REACH), xticks=[], yticks=[], aspect=1)
    ax.set_title(title, fontsize=11)
    ax.set_xlabel(caption, color=GREEN if good else RED, fontsize=11)
    ax.spines[:].set_color("#cbd5e0")


def front(steps: int = STEPS) -> Figure:
    """It has a white background, so that it reads on a dark page too."""
    figure = Figure((10.2, 2.65), layout="constrained", facecolor="white")
    halves = figure.add_gridspec(1, 2, width_ratios=(4, 2.1), wspace=0.04)
    tested, trained = figure.add_subfigure(halves[0]), figure.add_subfigure(halves[1])
    tested.suptitle("Test: one covariance, four distributions", fontweight="bold")
    for ax, (name, x) in zip(tested.subplots(1, 4), clouds().items(), strict=True):
        result = ts.symmetry_test(x)
        named = [CAUSES[part] for part, stands_out in result.causes().items() if stands_out]
        passed, p = bool(result.pvalue > 0.05), f"p = {float(result.pvalue):.2g}"
        scatter(
            ax,
            x,
            name,
            f"passes, {p}\n" if passed else f"rejected, {p}\n{''.join(named[-1:])}",
            passed,
        )

    trained.suptitle("Train: digits in two dimensions", fontweight="bold")
    losses = {"without the loss": None, "with the loss": ts.DivergenceLoss(kernel="student")}
    data = digits()
    for ax, (name, loss) in zip(trained.subplots(1, 2), losses.items(), strict=True):
        train(model := encoder(dim=2), data, loss, steps=steps)
        z = model(data.test).detach()
        spread, accuracy = float(z.std(0).mean()), neighbour_accuracy(model, data)
        caption = f"{'collapsed' if spread < 0.1 else 'spread out'}\naccuracy {accuracy:.0%}"
        scatter(ax, z, name, caption, spread >= 0.1, data.test_labels)
    return figure


def report() -> Figure:
    x = torch.randn(500, 8) * torch.tensor([1, 1, 1.6, 1, 1, 1, 1, 1]) + 0.3 * torch.eye(8)[5]
    return ts.plots.plot_report(ts.symmetry_test(x), ts.explain(x))


def screen() -> Figure:
    data_sets = [torch.randn(n, 3) for n in torch.randint(10, 201, (2000,)).tolist()]
    for rows in data_sets[:100]:
        rows[:, 0] *= 1.6
    figure = Figure((7, 3.6), layout="constrained")
    ts.plots.plot_screen(ts.symmetry_screen(data_sets), ax=figure.subplots())
    return figure


def save(figure: Figure, path: Path) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=1300 / figure.get_figwidth())


def main(argv: list[str] | None = None) -> None:
    pictures: dict[str, Callable[[], Figure]] = {"front": front, "report": report, "screen": screen}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("picture", choices=pictures)
    parser.add_argument("file", type=Path)
    args = parser.parse_args(argv)
    torch.manual_seed(0)
    save(pictures[args.picture](), args.file)


if __name__ == "__main__":
    main()
