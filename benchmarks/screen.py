"""`symmetry_screen` beside its rivals: true discoveries, time, and operators on an accelerator."""

import functools
import math
import time
import warnings
from collections.abc import Callable

import torch
from scipy import stats
from torch import Tensor
from torch.nn.functional import normalize

import torchsphere as ts
from benchmarks.counting import Operators, Reads, as_on_an_accelerator
from benchmarks.measure import header, row, run_parts

SHORTEST, LONGEST, FDR, FAULTY_SHARE = 10, 200, 0.05, 0.05


def offset(x: Tensor) -> Tensor:
    return x + 0.35 * math.pow(x.shape[-1] / 3, 0.25) * (torch.arange(x.shape[-1]) == 0)


def stretch(x: Tensor) -> Tensor:
    factor = 1 + 0.6 * (x.shape[-1] / 3) ** (1 / 3 if x.shape[-1] > 3 else 0)
    return x * (1 + (factor - 1) * (torch.arange(x.shape[-1]) == 0))


def corners(x: Tensor) -> Tensor:
    return torch.randn_like(x).sign() + 0.45 * x


def norms(x: Tensor) -> Tensor:
    return x * (0.45 * normalize(x, dim=-1)[..., :1]).exp()


# Each is of Gaussian rows. The first two grow with d, so that some of them stay discoverable.
FAULTS = (stretch, offset, corners, norms)


def data_sets(m: int, d: int, fault: Callable[[Tensor], Tensor]) -> tuple[Tensor, Tensor, int]:
    """Padded data sets, their lengths, and how many of the first ones are faulty."""
    x, faulty = torch.randn(m, LONGEST, d), round(FAULTY_SHARE * m)
    x[:faulty] = fault(x[:faulty]) @ torch.linalg.qr(torch.randn(faulty, d, d)).Q
    return x, torch.randint(SHORTEST, LONGEST + 1, (m,)), faulty


def by_length(x: Tensor, lengths: Tensor, **options: object) -> Tensor:
    p = torch.empty(len(x), dtype=torch.float64)
    for n in lengths.unique().tolist():
        p[lengths == n] = ts.symmetry_test(x[lengths == n, :n], **options).pvalue  # type: ignore[arg-type]
    return p


def classical(x: Tensor, lengths: Tensor, degree: int) -> Tensor:
    """Rayleigh's test for degree 1, and Bingham's for degree 2, by their limiting χ²."""
    d, real = x.shape[-1], torch.arange(x.shape[1]) < lengths[:, None]
    u = normalize(x, dim=-1) * real[..., None]
    if degree == 1:
        value, freedom = d * u.sum(1).square().sum(1) / lengths, d
    else:
        squares = torch.cat([(part.mT @ part).square().sum((1, 2)) for part in u.split(100)])
        value = d * (d + 2) / 2 * (squares / lengths - lengths / d)
        freedom = d * (d + 1) // 2 - 1
    return torch.tensor(stats.chi2(freedom).sf(value))


TESTS: dict[str, Callable[[Tensor, Tensor], Tensor]] = {
    "symmetry_screen": lambda x, lengths: (
        ts.symmetry_screen(x, lengths, n_resamples=4 * len(x)).pvalue
    ),
    "Rayleigh": functools.partial(classical, degree=1),
    "Bingham": functools.partial(classical, degree=2),
    "symmetry_test": lambda x, lengths: by_length(x, lengths, n_resamples=4 * len(x)),
}


def timed(test: str, x: Tensor, lengths: Tensor) -> tuple[Tensor, float]:
    start = time.process_time()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ts.SymmetryWarning)
        return TESTS[test](x, lengths), time.process_time() - start


def compare(m: int, d: int, names: list[str]) -> None:
    torch.set_num_threads(1)
    header(f"{m:,} data sets, d = {d}: true (false) discoveries", *names)
    seconds = dict.fromkeys(names, 0.0)
    for fault in FAULTS:
        (x, lengths, faulty), cells = data_sets(m, d, fault), []
        for name in names:
            p, spent = timed(name, x, lengths)
            found = stats.false_discovery_control(p) <= FDR
            cells.append(f"{found[:faulty].sum()} ({found[faulty:].sum()})")
            seconds[name] += spent / len(FAULTS)
        row(fault.__name__, *cells)
    row("seconds on one thread", *(f"{spent:.2g}" for spent in seconds.values()))


def discoveries() -> None:
    compare(5000, 3, [*TESTS])


def dimensions() -> None:
    for d in (2, 16, 256):
        compare(1000, d, [*TESTS])


def growth() -> None:
    torch.set_num_threads(1)
    header("data sets", "seconds on one thread")
    for m in (5000, 50_000):
        row(f"{m:,}", f"{timed('symmetry_screen', *data_sets(m, 3, stretch)[:2])[1]:.1f}")


def counts() -> None:
    header("5,000 data sets, d = 3: distinct lengths", "operators", "reads and copies", "peak MiB")
    x = torch.randn(5000, LONGEST, 3)
    with as_on_an_accelerator():
        ts.symmetry_screen(x[:9])  # makes the constants that are kept
        for distinct in (1, 10, LONGEST - SHORTEST + 1):
            lengths = LONGEST - torch.arange(len(x)) % distinct
            with Reads() as reads, Operators() as seen:
                ts.symmetry_screen(x, lengths)
            row(
                distinct,
                seen.count - seen.views,
                reads.count + reads.copies,
                math.ceil(seen.peak / 2**20),
            )


if __name__ == "__main__":
    run_parts(__doc__, discoveries, dimensions, growth, counts)
