"""One cell of the table."""

import math
from statistics import fmean

import torch

from .laws import FAULTY, SPHERICAL, Law
from .tests import TESTS, Test

POWER, FEWEST, MOST = 0.8, 8, 1200
BATCH, STEPS = 20, 24


def rows_needed(law: int, test: str) -> float:
    """NaN for a test that does not hold its level."""
    torch.set_num_threads(1)
    torch.manual_seed(law)
    if test == "John" and FAULTY[law].heavy:
        return math.nan
    return rows_needed_by(TESTS[test], FAULTY[law], BATCH // 3 if test == "rotation" else BATCH)


def rows_needed_by(test: Test, law: Law, batch: int) -> float:
    """Robbins and Monro's search in log n, averaged over all but its first steps.

    It is infinite if `MOST` rows are too few.
    """
    path, n = [], 100.0
    for step in range(STEPS):
        rate = float(test(law.draw(batch, round(n))).double().mean())
        if n == MOST and rate < POWER - 0.3:
            return math.inf
        change = math.exp((POWER - rate) * (1 if step < 6 else 0.6))
        n = min(MOST, max(FEWEST, n * (0.5 if rate == 1 and step < 4 else change)))
        path.append(math.log(n))
    return math.exp(fmean(path[6:]))


def level(law: int, test: str) -> float:
    torch.set_num_threads(1)
    torch.manual_seed(law)
    return float(TESTS[test](SPHERICAL[law].draw(1000, 100)).double().mean())
