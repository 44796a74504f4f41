"""Tune each rival in each world, run ours untuned, and report R² over three seeds.

Every run is saved as it ends, so an interrupted benchmark resumes.
"""

from pathlib import Path

import torch

from benchmarks.ours import OURS, RULE, SPHERICAL
from benchmarks.tuning import SEEDS, Contest, Run, contest_parser

from .training import NO_ENCODER, train, train_and_embed
from .worlds import WORLDS

# There is no validation set: a setting is chosen on a reported seed, which can only flatter it.
GRIDS = {"SIGReg": (0.01, 3), "VICReg": (3.0, 3), "InfoNCE": (0.3, 3)}
DRAWN, DRAWN_WORLD = (RULE, SPHERICAL, *GRIDS), "spiral, gaussian, d = 2"


def draw(contest: Contest, path: Path) -> None:
    """Each method's outputs, coloured by the angle and the norm of the true latents."""
    from matplotlib.colors import hsv_to_rgb
    from matplotlib.figure import Figure

    panels = {}
    for method in DRAWN:
        run = Run(DRAWN_WORLD, method, contest.setting(DRAWN_WORLD, method)[0], SEEDS[0])
        scores, latents, outputs = train_and_embed(run)
        name = "DivergenceLoss" if method == RULE else method
        panels[f"{name}\nR² = {scores['R²']:.3f}"] = (latents, outputs)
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
    parser = contest_parser(__doc__, "latents", [*WORLDS], [NO_ENCODER, *OURS, *GRIDS])
    parser.add_argument("--picture", type=Path)
    args = parser.parse_args()
    contest = Contest(args.log, train, GRIDS, {"R²": ".3f"})
    contest.report(args.recipes, args.methods, args.processes)
    if args.picture:
        draw(contest, args.picture)


if __name__ == "__main__":
    main()
