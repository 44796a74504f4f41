"""Tune each method in each world on one seed, and report R² over three others.

Every run is saved as it ends, so an interrupted benchmark resumes.
"""

from benchmarks.ours import OURS, TUNED
from benchmarks.tuning import UNREPORTED_SEED, Contest, Grid, contest_parser, our_grid

from .training import NO_ENCODER, train
from .worlds import WORLDS

ADVISED = 0.3
GRIDS = {
    TUNED: our_grid(ADVISED),
    "KoLeo": Grid(0.1, 3),
    "SIGReg": Grid(0.01, 3),
    "VICReg": Grid(3.0, 3),
    "InfoNCE": Grid(0.3, 3),
}


def main() -> None:
    methods = [*dict.fromkeys([NO_ENCODER, *OURS, *GRIDS])]
    args = contest_parser(__doc__, "latents", [*WORLDS], methods).parse_args()
    shown = {"R²": ".3f", "variance": ".2f", "divergence": ".2f"}
    contest = Contest(args.log, train, GRIDS, shown, ADVISED, UNREPORTED_SEED)
    contest.report(args.recipes, args.methods, args.processes)


if __name__ == "__main__":
    main()
