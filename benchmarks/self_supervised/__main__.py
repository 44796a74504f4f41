"""Tune each method on a validation split, and report test accuracies over three seeds.

Every run is saved as it ends, so an interrupted benchmark resumes.
"""

import functools
from pathlib import Path

from benchmarks.ours import OURS, TUNED
from benchmarks.rivals import QuickSIGReg
from benchmarks.tuning import Contest, Grid, contest_parser, our_grid

from .data import add_fashion_option
from .training import FLOORS, RECIPES, train

ADVISED = 1.0
GRIDS = {
    TUNED: our_grid(ADVISED),
    "KoLeo": Grid(1.0, 2),
    "SIGReg": Grid(0.27, 3),
    "VISReg": Grid(2.7, 3),
    "VICReg": Grid(3.0, 3),
    "InfoNCE": Grid(0.2, 2),
}


def main() -> None:
    methods = [*dict.fromkeys([*FLOORS, *OURS, *GRIDS])]
    parser = contest_parser(__doc__, "self_supervised", [*RECIPES], methods)
    add_fashion_option(parser)
    parser.add_argument("--cifar", type=Path, help="CIFAR-10 at 16×16, as an .npz: see load_cifar")
    args = parser.parse_args()
    recipes = [name for name in args.recipes if args.cifar or RECIPES[name].data != "CIFAR-10"]
    if len(recipes) < len(args.recipes):
        print("CIFAR-10 is left out: pass its file as --cifar.")
    if "SIGReg" in args.methods:
        QuickSIGReg().check()
    shown = {"test linear": ".1f", "test neighbours": ".1f", "variance": ".2f"}
    one_run = functools.partial(train, args.fashion, args.cifar)
    contest = Contest(args.log, one_run, GRIDS, shown, ADVISED)
    contest.report(recipes, args.methods, args.processes)


if __name__ == "__main__":
    main()
