"""Tune each rival in each world, run ours at one setting, and report R² over three seeds.

Every run is saved as it ends, so an interrupted benchmark resumes.
"""

import argparse
import functools
import itertools
import multiprocessing
from pathlib import Path

import torch

from benchmarks.measure import header, row

from .results import GRIDS, OURS, SEEDS, setting_of, summary
from .training import Run, train
from .worlds import WORLDS

DRAWN, DRAWN_WORLD = (*OURS[:2], *GRIDS), "parabola, gaussian, d = 2"


def draw(log: Path, path: Path) -> None:
    """Each method's outputs, coloured by the angle and the norm of the true latents."""
    from matplotlib.colors import hsv_to_rgb
    from matplotlib.figure import Figure

    panels = {}
    for method in DRAWN:
        run = Run(DRAWN_WORLD, method, setting_of(log, DRAWN_WORLD, method)[0], SEEDS[0])
        score, latents, outputs = train(run)
        name = f"ours, {method}" if method in OURS else method
        panels[f"{name}\nR² = {score['r2']:.3f}"] = (latents, outputs)
    observed = WORLDS[DRAWN_WORLD].observe(latents)
    panels = {"true latents": (latents, latents), "observed": (latents, observed)} | panels

    figure = Figure(figsize=(1.8 * len(panels), 2.3), layout="constrained")
    for ax, (title, pair) in zip(figure.subplots(1, len(panels)), panels.items(), strict=True):
        truth, points = (x[:3000] for x in pair)
        hue = torch.view_as_complex(truth).angle() / (2 * torch.pi) % 1
        saturation = (truth.norm(dim=1) / 2).clamp(max=1)
        colours = hsv_to_rgb(torch.stack([hue, saturation, torch.full_like(hue, 0.85)], 1).numpy())
        ax.scatter(*points.T.numpy(), s=2, c=colours, linewidths=0)
        ax.set_title(title, fontsize="medium")
        ax.set_aspect("equal", "datalim")
        ax.axis("off")
    figure.savefig(path, dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--methods", nargs="+", choices=(*OURS, *GRIDS), default=(*OURS, *GRIDS))
    parser.add_argument("--log", type=Path, default=Path("runs/latents.log"))
    parser.add_argument("--picture", type=Path)
    parser.add_argument("--processes", type=int, default=2)
    args = parser.parse_args()
    args.log.parent.mkdir(parents=True, exist_ok=True)
    args.log.touch()
    header("world", *args.methods)
    with multiprocessing.get_context("spawn").Pool(args.processes) as pool:
        cells = pool.imap(
            functools.partial(summary, args.log), itertools.product(WORLDS, args.methods)
        )
        for world in WORLDS:
            row(world, *itertools.islice(cells, len(args.methods)))
    if args.picture:
        draw(args.log, args.picture)


if __name__ == "__main__":
    main()
