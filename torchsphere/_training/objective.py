"""What every objective is: a function from a prepared batch to named terms."""

import functools
import operator
from typing import NamedTuple, Protocol

from torch import Tensor

from .batch import Batch


class Evaluation(NamedTuple):
    """An objective's result for one batch.

    Attributes:
        terms: the scalars that add up to the loss at weight 1, each a mean over the views.
        readings: scalars without a gradient, which the module shows as `last_<name>`. There are
            none for fewer than two rows.
        has_pair: under a mask, whether any view had two real rows for the readings.
    """

    terms: dict[str, Tensor]
    readings: dict[str, Tensor]
    has_pair: Tensor | None = None

    def loss(self) -> Tensor:
        total: Tensor = functools.reduce(operator.add, self.terms.values())
        return total


class Objective(Protocol):
    """It reads no value from the device, and makes the same collective calls on every rank."""

    def evaluate(self, batch: Batch) -> Evaluation: ...
