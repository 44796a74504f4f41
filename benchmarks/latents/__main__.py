"""Tune each rival in each world, run ours untuned, and report R² over three seeds.

Every run is saved as it ends, so an interrupted benchmark resumes.
"""

from benchmarks.ours import OURS
from benchmarks.tuning import Contest, contest_parser

from .training import NO_ENCODER, train
from .worlds import WORLDS

# There is no validation set: a setting is chosen on a reported seed, which can only flatter it.
GRIDS = {"KoLeo": (1.0, 2), "SIGReg": (0.01, 3), "VICReg": (3.0, 3), "InfoNCE": (0.3, 3)}


def main() -> None:
    args = contest_parser(__doc__, "latents", [*WORLDS], [NO_ENCODER, *OURS, *GRIDS]).parse_args()
    Contest(args.log, train, GRIDS, {"R²": ".3f"}).report(
        args.recipes, args.methods, args.processes
    )


if __name__ == "__main__":
    main()
