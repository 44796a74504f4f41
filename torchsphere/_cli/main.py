"""Arguments, messages and exit status."""

import argparse
import importlib
import re
import sys
import traceback
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NoReturn

from .. import __version__
from .messages import on_one_line

_COMMANDS = {"test": ".testing", "compare": ".comparing"}
_BAD_INPUT, _INTERRUPTED, _CLOSED = 2, 130, 141


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        _say("error", f"{message} (see {self.prog} --help)")
        self.exit(_BAD_INPUT)


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="torchsphere",
        description="Test embeddings for spherical symmetry, and measure their anisotropy.",
    )
    parser.add_argument("--version", action="version", version=f"torchsphere {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    _add_test(commands.add_parser)
    _add_compare(commands.add_parser)
    return parser


def _add_test(add_parser: Callable[..., argparse.ArgumentParser]) -> None:
    test = add_parser(
        "test",
        help="test the rows of a file",
        description="Test whether the rows of a file are spherically symmetric.",
        epilog="The exit status is 0 whatever the verdict, and 2 for bad input.",
        allow_abbrev=False,
    )
    test.add_argument(
        "files",
        metavar="FILE",
        type=Path,
        nargs="+",
        help=".npy, .npz, .pt, .ckpt, .safetensors, .parquet, .arrow, .json, .jsonl or "
        "delimited text. Several files, or a folder, are shards of one data set",
    )

    add = test.add_argument_group("the test").add_argument
    add(
        "--center",
        metavar="C",
        default="origin",
        help="origin (default), a point such as 1,0,2, differences (unknown center, exact), "
        "or median or mean (estimated, nearly exact)",
    )
    add(
        "--statistic",
        default="auto",
        help="omnibus, the paper's zeta, or auto (default): omnibus unless --bandwidth is given",
    )
    add("--method", default="auto", help="auto (default), swap, or rotation: slower, more powerful")
    add(
        "--symmetry",
        default="spherical",
        help="spherical (default), elliptical, central, angular, coordinate or exchangeable",
    )
    add(
        "--bandwidth",
        default="multi",
        help="multi (default), median, paper, learned, a number, or a list such as 0.5,1,2",
    )
    add("--gaussian", action="store_true", help="test for N(0, std^2 I), so the norms too")
    add("--std", help="for --gaussian: a number (default: 1), or any")
    add("--kernel", default="gaussian", help="gaussian (default), laplace or inverse_quadratic")
    add("--resamples", metavar="B", type=int, default=999, help="for the p-value (default: 999)")
    add(
        "--block-size",
        metavar="ROWS",
        type=int,
        help="compare rows inside blocks only, in linear time",
    )
    add("--stop-after", metavar="H", type=int, help="stop once H resamples reach the statistic")
    add("--compile", action="store_true", help="use torch.compile, which pays on long runs")
    add("--alpha", type=float, default=0.05, help="the false-positive rate (default: 0.05)")
    add("--seed", metavar="N", type=int, help="default: a fresh one, which is reported")
    _add_reading(test)

    add = test.add_argument_group("output").add_argument
    add("--explain", action="store_true", help="say where the asymmetry lies")
    add("--plot", metavar="FILE", type=Path, help="save pictures, such as result.png")
    add("--whitening", metavar="FILE", type=Path, help="save a layer that whitens, such as w.pt")
    add("--strength", type=float, help="of this layer, from 0 (only center) to 1 (default)")
    add("--basis", choices=("principal", "original"), help="of its outputs (default: principal)")
    add("--drop", metavar="K", type=int, help="the top directions that this layer leaves out")
    add("--json", action="store_true", help="print JSON instead of words")


def _add_compare(add_parser: Callable[..., argparse.ArgumentParser]) -> None:
    compare = add_parser(
        "compare",
        help="compare the anisotropy of several files, or check an export",
        description="Score each file, with standard errors, and compare it with the first.",
        epilog="The exit status is 1 if a file fails a check, and 2 for bad input.",
        allow_abbrev=False,
    )
    add = compare.add_argument
    add(
        "files",
        metavar="FILE",
        type=Path,
        nargs="+",
        help="one set of embeddings each, or a folder of its shards",
    )
    add(
        "--fail-if-worse",
        action="store_true",
        help="for exports of one model: exit with status 1 if a later file is clearly less "
        "isotropic than the first, or has more zero rows",
    )
    add(
        "--tolerance",
        type=float,
        help="by more than this: a rise in zeta or the mean cosine, or a relative fall in the "
        "effective dimension's share of d (default: 0.02)",
    )
    add(
        "--min-overlap",
        metavar="X",
        type=float,
        help="exit with status 1 if a later file keeps less than this share of each row's 10 "
        "nearest neighbours in the first. Row i of each file must be of the same input",
    )
    add("--seed", metavar="N", type=int, default=0, help="what bundles the rows (default: 0)")
    add("--plot", metavar="FILE", type=Path, help="save a picture, such as scores.png")
    add("--json", action="store_true", help="print JSON instead of a table")
    _add_reading(compare)


def _add_reading(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group("reading the files, and computing").add_argument
    add(
        "--dtype",
        choices=("float64", "float32"),
        default="float64",
        help="what to compute in, however the file stores it (default: float64; float32 is faster)",
    )
    add("--device", default="cpu", help="where to compute, such as cuda or cuda:1 (default: cpu)")
    add("--columns", help="names, numbers from 1 or ranges, such as 2-5,height")
    add(
        "--groups",
        metavar="NAME",
        help="if rows depend on each other: the column that labels their groups, or a "
        "file with one label for each row",
    )
    add("--key", help="the array or the column of vectors to use, if there are several")
    add("--header", action=argparse.BooleanOptionalAction, help="whether text has a header row")
    add("--decimal", choices=("point", "comma"), help="the decimal mark in text")
    add("--transpose", action="store_true", help="the samples are the file's columns, not its rows")
    add("--drop-duplicates", action="store_true", help="keep one of each group of equal rows")


def _attach_negative_values(argv: Sequence[str]) -> list[str]:
    """argparse would take the value in `--center -1,2` for an option."""
    joined: list[str] = []
    for word in argv:
        if joined[-1:] == ["--center"] and re.match(r"-[\d.]", word):
            joined[-1] += f"={word}"
        else:
            joined.append(word)
    return joined


def _say(kind: str, message: object) -> None:
    print(f"torchsphere: {kind}: {on_one_line(message)}", file=sys.stderr)


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    args = _parser().parse_args(_attach_negative_values(sys.argv[1:] if argv is None else argv))
    try:
        from .._base.devices import check_device
        from .._base.warning import SymmetryWarning

        run = importlib.import_module(_COMMANDS[args.command], __package__).run
        args.device = check_device(args.device)

        with warnings.catch_warnings():
            warnings.simplefilter("default", SymmetryWarning)
            warnings.showwarning = lambda message, *_, **__: _say("warning", message)
            return int(run(args, lambda message: _say("note", message)))
    except BrokenPipeError:  # as when `head` has seen the verdict
        return _CLOSED
    except (ValueError, TypeError, ImportError, OSError, MemoryError) as error:
        _say("error", error)
        return _BAD_INPUT
    except Exception as error:  # Python's own status would be the 1 of a failed check
        if isinstance(error, RuntimeError) and "out of memory" in str(error):
            _say("error", f"{args.device} is out of memory: take fewer rows, or --device cpu")
        else:
            traceback.print_exc()
        return _BAD_INPUT
    except KeyboardInterrupt:
        return _INTERRUPTED
