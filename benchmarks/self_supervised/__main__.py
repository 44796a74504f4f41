"""Tune each rival in each recipe, run ours untuned, and report accuracies over three seeds.

Every run is saved as it ends, so an interrupted benchmark resumes.
"""

import functools
from pathlib import Path

from benchmarks.ours import OURS
from benchmarks.rivals import QuickSIGReg
from benchmarks.tuning import Contest, contest_parser

from .data import add_fashion_option
from .training import FLOORS, RECIPES, train

GRIDS = {
    "KoLeo": (1.0, 2),
    "SIGReg": (0.27, 3),
    "VISReg": (2.7, 3),
    "VICReg": (3.0, 3),
    "InfoNCE": (0.2, 2),
}


def main() -> None:
    parser = contest_parser(__doc__, "self_supervised", [*RECIPES], [*FLOORS, *OURS, *GRIDS])
    add_fashion_option(parser)
    parser.add_argument("--cifar", type=Path, help="CIFAR-10 at 16×16, as an .npz: see load_cifar")
    args = parser.parse_args()
    recipes = [name for name in args.recipes if args.cifar or RECIPES[name].data != "CIFAR-10"]
    if len(recipes) < len(args.recipes):
        print("CIFAR-10 is left out: pass its file as --cifar.")
    if "SIGReg" in args.methods:
        QuickSIGReg().check()
    shown = {"test linear": ".1f", "test neighbours": ".1f"}
    contest = Contest(args.log, functools.partial(train, args.fashion, args.cifar), GRIDS, shown)
    contest.report(recipes, args.methods, args.processes)


if __name__ == "__main__":
    main()
