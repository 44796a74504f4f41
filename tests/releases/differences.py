"""How the outcome of a case differs between an older commit and a newer one."""

import math
from difflib import SequenceMatcher
from typing import NamedTuple

import numpy as np
import torch
from scipy import stats

SLOWER, NOTICEABLE = 3, 0.05  # times, and seconds
ERRORS, USUAL_RESAMPLES = 4.5, 999
RARELY = 5e-4  # a p-value moves further than is allowed, to either side


class Difference(NamedTuple):
    """`field` is a value's path or a warning's category, and `new` the value or the message."""

    kind: str
    field: str
    new: object
    old: object = None

    def __str__(self):
        if self.kind in ("value", "dtype", "shape"):
            return f"{self.kind}: {self.field} was {_brief(self.old)}, is {_brief(self.new)}"
        return " ".join(f"{self.kind}: {self.field} {self.new or ''}".split())


def differences(old, new, *, values, identical=False):
    """Without `values`, only what ran must still run."""
    if old["error"]:
        if identical and not new["error"]:
            yield Difference("no error", "", old["error"])
        return
    if new["error"]:
        yield Difference("new error", "", new["error"])
        return
    for path, before in old["values"].items():
        if path not in new["values"]:
            yield Difference("lost key", path, None)
        elif values and (kind := change(before, new["values"][path], identical)):
            after = new["values"][path]
            if identical or kind != "value" or not by_chance(path, before, after, old["values"]):
                yield Difference(kind, path, after, before)
    if values:
        yield from _more_warnings("new warning", old["warnings"], new["warnings"])
    if identical:
        yield from _more_warnings("lost warning", new["warnings"], old["warnings"])


def by_chance(path, before, after, values):
    """Whether other resamples explain a change. A seed holds within one version only.

    B is that of the nearest `n_resamples` among the case's `values`, or else the default.
    """
    counts = [key for key in values if key.endswith("n_resamples")]
    nearest = max(counts, key=lambda key: SequenceMatcher(None, key, path).ratio(), default=None)
    count = int(torch.as_tensor(values.get(nearest, USUAL_RESAMPLES)).min())
    result = path.removesuffix("n_resamples")
    null = values.get(result + "null_distribution")
    if path in counts and null is not None and null.isnan().any():  # where it stopped early
        reached = (values[result + "pvalue"] * before).round()
        return _at_one_rate(reached, before, reached, after)
    if path.endswith("pvalue"):
        a, b = (
            (torch.as_tensor(p) * (count + 1)).round().clamp(min=1) - 1 for p in (before, after)
        )
        is_a_pvalue = torch.as_tensor((after > 0) & (after <= 1)).all()
        return bool(is_a_pvalue) and _at_one_rate(a, count, b, count)
    if path.endswith("null_distribution"):
        data_sets = (x.reshape(-1, x.shape[-1]) for x in (before, after))
        return all(map(_of_one_distribution, *data_sets))
    return False


def _at_one_rate(a, among_a, b, among_b):
    """Fisher's exact test, of how many resamples reached the statistic in two runs."""
    a, among_a, b, among_b = map(np.asarray, (a, among_a, b, among_b))
    law = stats.hypergeom(among_a + among_b, a + b, among_a)
    return bool(((law.cdf(a) > RARELY) & (law.sf(a - 1) > RARELY)).all())


def _of_one_distribution(before, after):
    """By Kolmogorov and Smirnov's distance. A test that stopped early has NaN for the rest."""
    a, b = (x[~x.isnan()].sort().values for x in (before, after))
    if not (len(a) and len(b)):
        return len(a) == len(b)
    at = a + 1e-4 * a.abs()
    below_a, below_b = (torch.searchsorted(x, at, right=True) / len(x) for x in (a, b))
    error = math.sqrt(1 / len(a) + 1 / len(b)) / 2
    return bool((below_a - below_b).abs().max() <= ERRORS * error + 1 / len(a))


def _more_warnings(kind, before, after):
    """Warnings are counted by category, since they may be reworded. The least familiar are new."""
    for category in sorted({category for category, _ in after}):
        known, said = ([text for c, text in x if c == category] for x in (before, after))

        def familiarity(text, known=known):
            return max((SequenceMatcher(None, text, other).ratio() for other in known), default=0)

        if len(said) > len(known):
            for text in sorted(said, key=familiarity)[: len(said) - len(known)]:
                yield Difference(kind, category, text)


def is_slower(old, new):
    ran = not (old["error"] or new["error"])
    return ran and new["seconds"] > SLOWER * old["seconds"] + NOTICEABLE


def change(a, b, identical=False):
    if type(a) is not type(b) or getattr(a, "dtype", None) != getattr(b, "dtype", None):
        return "dtype"
    if isinstance(a, float):
        a, b = (torch.tensor(x, dtype=torch.float64) for x in (a, b))
    if not torch.is_tensor(a):
        return None if a == b else "value"
    if a.shape != b.shape:
        return "shape"
    rtol = 0 if identical or not a.is_floating_point() else max(1e-4, 2 * torch.finfo(a.dtype).eps)
    a, b = a.double(), b.double()
    size = float(a.nan_to_num(0, 0, 0).abs().max()) if a.numel() else 0
    atol = rtol * (size + 1e-5)
    return None if torch.allclose(b, a, rtol, atol, equal_nan=True) else "value"


def _brief(value):
    if torch.is_tensor(value):
        numbers = ", ".join(f"{x:.6g}" for x in value.flatten()[:3].tolist())
        return f"[{numbers}{', ...' * (math.prod(value.shape) > 3)}]"
    return f"{value!r:.60}"
