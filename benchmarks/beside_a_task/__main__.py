"""Train what has not been trained yet, print the tables, and draw them. It resumes."""

import argparse
import itertools
import json
import statistics
from collections import defaultdict
from pathlib import Path
from typing import Any

import torch
from matplotlib.figure import Figure

import torchsphere as ts
from benchmarks.measure import header, row
from torchsphere._base.warning import silence

from .methods import DEFAULT, GRIDS, RIVALS, regularizer
from .recipes import RECIPES

AFTERWARDS = "whitening afterwards"
Points = dict[tuple[str, float], list[dict[str, Any]]]  # by method and setting, the seeds' runs


def run(recipe: str, method: str, setting: float, seed: int) -> list[dict[str, Any]]:
    torch.manual_seed(seed)
    trained = RECIPES[recipe].train(regularizer(method, setting, RECIPES[recipe].layout))
    maps: dict[tuple[str, float], Any] = {(method, setting): lambda z: z}
    with silence():
        for strength in (0, 0.25, 0.5) if method == "none" else ():
            maps[AFTERWARDS, strength] = ts.whitening(
                trained.fit, strength=strength, basis="original"
            )
        scores = {key: ts.isotropy(f(trained.test)) for key, f in maps.items()}
    return [
        {"recipe": recipe, "method": key[0], "setting": key[1], "seed": seed}
        | {"score": trained.score(f), "cosine": float(scores[key].mean_cosine)}
        | {"dimension": float(scores[key].effective_dimension)}
        for key, f in maps.items()
    ]


def mean(runs: list[dict[str, Any]], name: str) -> float:
    return statistics.fmean(one[name] for one in runs)


def error(runs: list[dict[str, Any]]) -> float:
    return statistics.stdev(r["score"] for r in runs) / len(runs) ** 0.5 if runs[1:] else 0.0


def curve(points: Points, method: str, axis: str) -> list[tuple[float, float]]:
    """From no regularizer along the method's grid."""
    runs = [points["none", 0], *(points[key] for key in sorted(points) if key[0] == method)]
    return [(mean(one, axis), mean(one, "score")) for one in runs]


def best_at(points: Points, method: str, axis: str, x: float, sign: int) -> float | None:
    """The best score on the method's curve where it is at least as isotropic as `x`."""
    path, toward = curve(points, method, axis), 1 if axis == "dimension" else -1
    scores = [score for at, score in path if toward * (at - x) >= 0]
    for (a, first), (b, second) in itertools.pairwise(path):
        if min(a, b) < x < max(a, b):
            scores.append(first + (second - first) * (x - a) / (b - a))
    return max(scores, key=lambda score: sign * score, default=None)


def report(runs: list[dict[str, Any]], path: Path) -> None:
    figure, verdicts = Figure((11.5, 6.6), layout="constrained"), []
    *axes, spare = figure.subplots(2, 3).flat
    colors = ("#2b6cb0", "#c53030", "#2f855a", "#dd8b20", "#805ad5", "#718096")
    for ax, (name, recipe) in zip(axes, RECIPES.items(), strict=True):
        points: Points = defaultdict(list)
        for one in (one for one in runs if one["recipe"] == name):
            points[one["method"], one["setting"]].append(one)
        if ("the layer", DEFAULT) not in points:
            continue
        header(name, "setting", recipe.score, "effective dimension", "mean cosine")
        for (method, setting), own in points.items():
            score = f"{mean(own, 'score'):.2f} ± {error(own):.2f}"
            row(
                method,
                setting,
                score,
                f"{mean(own, 'dimension'):.1f}",
                f"{mean(own, 'cosine'):z.2f}",
            )

        axis, sign = ("cosine", -1) if recipe.score == "loss" else ("dimension", 1)
        ours = points["the layer", DEFAULT]
        for method, color in zip(("the layer", *RIVALS, AFTERWARDS), colors, strict=True):
            style = ":" if method == AFTERWARDS else "-"
            ax.plot(
                *zip(*curve(points, method, axis), strict=True),
                "o" + style,
                color=color,
                label=method,
                markersize=4,
            )
        ax.plot(
            mean(ours, axis),
            mean(ours, "score"),
            "*",
            color=colors[0],
            markersize=16,
            label="its default",
        )
        ax.set(
            title=name,
            xlabel="effective dimension" if sign > 0 else "mean cosine",
            ylabel=recipe.score,
        )
        if recipe.score == "accuracy":  # the strongest weights fall far below
            ax.set_ylim(mean(ours, "score") - 3, mean(ours, "score") + 0.6)
        if sign < 0:
            ax.invert_xaxis()
            ax.invert_yaxis()
        found = (best_at(points, m, axis, mean(ours, axis), sign) for m in (*RIVALS, AFTERWARDS))
        cells = ["never" if score is None else f"{score:.2f}" for score in found]
        verdicts.append((name, f"{mean(ours, 'score'):.2f} ± {error(ours):.2f}", *cells))
    header("as isotropic as the default", "the layer", *RIVALS, AFTERWARDS)
    for verdict in verdicts:
        row(*verdict)
    spare.axis("off")
    spare.legend(
        *axes[0].get_legend_handles_labels(),
        loc="center",
        frameon=False,
        title="up and right is better",
    )
    figure.savefig(path, dpi=90)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("recipes", nargs="*", type=int, help="numbers from 0 (default: all)")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--log", type=Path, default=Path("runs/beside_a_task.jsonl"))
    parser.add_argument("--figure", type=Path, default=Path("docs/images/beside_a_task.png"))
    args = parser.parse_args()
    args.log.parent.mkdir(exist_ok=True)
    args.log.touch()

    def logged() -> list[dict[str, Any]]:
        return [json.loads(line) for line in args.log.read_text().splitlines()]

    done = {(one["recipe"], one["method"], one["setting"], one["seed"]) for one in logged()}
    recipes = [[*RECIPES][i] for i in args.recipes] or [*RECIPES]
    settings = [(method, setting) for method, grid in GRIDS.items() for setting in grid]
    for job in ((r, *s, seed) for seed in range(args.seeds) for r in recipes for s in settings):
        if job not in done and ("pool" not in job[1] or "t" in RECIPES[job[0]].layout):
            with args.log.open("a") as file:
                file.write("".join(json.dumps(one) + "\n" for one in run(*job)))
    report(logged(), args.figure)


if __name__ == "__main__":
    main()
