"""From the outcomes for a few data sets at a time to one result."""

import math
from typing import Any

from torch import Tensor

from ..._base.distributed import Ranks
from ..._data.standardise import refuse_several_spans
from ..pvalue import Outcome
from ..routes.route import Route
from .result import ABOUT_ESTIMATE, SymmetryResult


class ResultBuffer:
    """The fields of the result for an input of `shape`, filled in as data sets are tested.

    Keeping each outcome until the end would scatter small tensors among the large freed ones, and
    the process would grow with the size of the batch. All ranks take the first one's values, since
    unlike machines may round differently.
    """

    def __init__(self, shape: tuple[int, ...], ranks: Ranks) -> None:
        *self._batch, self._n, self._d = shape
        self._sets, self._ranks = math.prod(self._batch), ranks
        self._fields: dict[str, Tensor] = {}
        self._parts: list[str] = []
        self._spans: set[int] = set()
        self._exhaustive = False

    def put(self, outcome: Outcome, first: int = 0, wanted: list[bool] | None = None) -> None:
        """Store the outcome of the data sets from number `first` on, or of the `wanted` ones."""
        fields = outcome.estimate._asdict() | outcome.significance._asdict()
        fields["_added_steps"] = fields.pop("added_steps")
        parts, self._exhaustive = fields.pop("parts"), fields.pop("exhaustive")
        self._parts = [*parts]
        self._spans.add(fields.pop("span") or self._d)
        if len(self._spans) > 1:
            refuse_several_spans(self._spans)
        for name, values in (fields | parts).items():
            if values is not None:
                self._store(name, self._ranks.first(values), first, wanted)

    def _store(self, name: str, values: Tensor, first: int, wanted: list[bool] | None) -> None:
        all_wanted = wanted is None or all(wanted)
        if all_wanted and len(values) == self._sets:
            self._fields[name] = values.clone() if values.is_inference() else values
            return
        if name not in self._fields:
            self._fields[name] = values.new_zeros(self._sets, *values.shape[1:])
        which = slice(None) if all_wanted else [i for i, keep in enumerate(wanted or ()) if keep]
        self._fields[name][first : first + len(values)][which] = values[which]

    def result(self, route: Route, decided_early: int = 0) -> SymmetryResult:
        """The result of `route`, whose first look was enough for `decided_early` data sets."""
        options, rests_on = route.options, str(route)
        if decided_early:
            rests_on += f", or for {decided_early:,} of the data sets on {route.first_look}"
        shaped: dict[str, Any] = {
            name: values.reshape((*self._batch, *values.shape[1:]))
            for name, values in self._fields.items()
        }
        (span,) = self._spans
        return SymmetryResult(
            parts={name: shaped.pop(name) for name in self._parts},
            **shaped,
            n=self._n,
            d=self._d,
            method=route.method.name,
            symmetry="gaussian" if options.gaussian else options.symmetry.name,
            _hypothesis=str(options.gaussian or ""),
            exact=not options.estimates_center,
            n_tested=route.n_tested,
            first_look=route.is_look,
            rests_on=rests_on,
            rank=span,
            _caveat=ABOUT_ESTIMATE[route.method.allows_for_fit] if options.estimates_center else "",
            _exhaustive=self._exhaustive,
            _ceiling=route.method.ceiling(route) if route.omnibus else math.inf,
        )
