"""From the outcomes for a few data sets at a time to one result."""

import math
from collections.abc import Iterable
from typing import Any

from torch import Tensor

from ..base.distributed import Ranks
from ..data.standardise import require_one_rank
from .pvalue import Estimate, Ranking
from .result import ABOUT_ESTIMATE, SymmetryResult
from .route import Route
from .sizes import ceiling


def assemble(
    outcomes: Iterable[tuple[Estimate, Ranking]],
    shape: tuple[int, ...],
    route: Route,
    ranks: Ranks,
) -> SymmetryResult:
    """Join the outcomes for the data sets of an input of `shape`, as they are computed.

    Keeping each until the end would scatter small tensors among the large freed ones, and the
    process would grow with the size of the batch. All ranks take the first one's values, since
    unlike machines may round differently.
    """
    *batch, n, d = shape
    m, done, options = math.prod(batch), 0, route.options
    joined: dict[str, Tensor] = {}
    spans: set[int] = set()
    for estimate, ranking in outcomes:
        found = estimate._asdict() | ranking._asdict()
        found["_charged"] = found.pop("charged")
        found = {name: value for name, value in found.items() if value is not None}
        parts, exhaustive = map(found.pop, ("parts", "exhaustive"))
        spans.add(found.pop("rank", d))
        require_one_rank(spans)
        for name, values in (found | parts).items():
            values = ranks.first(values)
            if name not in joined:
                joined[name] = (
                    values if len(values) == m else values.new_empty(m, *values.shape[1:])
                )
            if len(values) < m:
                joined[name][done : done + len(values)] = values
        done += len(ranking.pvalue)
    shaped: dict[str, Any] = {k: v.reshape((*batch, *v.shape[1:])) for k, v in joined.items()}
    return SymmetryResult(
        parts={name: shaped.pop(name) for name in parts},
        **shaped,
        n=n,
        d=d,
        method="swap" if route.method in ("swap", "symmetrise") else "rotation",
        symmetry="gaussian" if options.gaussian else options.symmetry.name,
        _hypothesis=str(options.gaussian or ""),
        exact=not options.estimates_center,
        n_tested=route.n_tested,
        first_look=route.is_look,
        rests_on=str(route),
        rank=spans.pop(),
        _caveat=ABOUT_ESTIMATE[route.refits] if options.estimates_center else "",
        _exhaustive=exhaustive,
        _ceiling=ceiling(route),
    )
