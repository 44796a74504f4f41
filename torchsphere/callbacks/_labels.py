"""The group of each sample in a batch, as a number that means the same in all batches and ranks."""

import contextlib
import hashlib
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._base.numerics import widen
from .._data.arrays import Array, from_dlpack
from .._data.groups import checked_labels
from .._models.masks import Mask, given_mask

_MISSING = -(2**63)  # the code of a NaN on a device, which is not looked at before the reading


class BatchLabels:
    """Reads the labels by a key of the batch, or by a function of it."""

    def __init__(self, groups: Mask) -> None:
        if not (isinstance(groups, str | int) or callable(groups)):
            raise TypeError(
                f"groups must be a key of the batch or a function of it, got {groups!r:.40}"
            )
        self._groups, self._stages_seen = groups, set[str]()
        self._before: Tensor | None = None

    def before_the_step(self, stage: str, batch: Any) -> None:
        """A step may take the labels out of its batch. If it puts them in, they are read later."""
        self._before = None
        with contextlib.suppress(Exception):
            self._before = self._read(stage, batch)

    def of_rows(self, count: int, stage: str, batch: Any) -> Tensor:
        """Those from before the step if they fit its embeddings, and else those that it left."""
        labels, self._before = self._before, None
        if labels is None:
            labels = self._read(stage, batch)
        elif len(labels) != count:
            with contextlib.suppress(Exception):
                labels = self._read(stage, batch)
        if len(labels) != count:
            raise ValueError(
                f"groups must give one label for each of the step's {count:,} embeddings, got "
                f"{len(labels):,}: pass a function of the batch that lists them"
            )
        return labels

    def _read(self, stage: str, batch: Any) -> Tensor:
        codes = _codes_of(self._groups, batch, may_wait=stage not in self._stages_seen)
        self._stages_seen.add(stage)
        return codes


def _codes_of(groups: Mask, batch: Any, *, may_wait: bool) -> Tensor:
    """An integer for each of the batch's labels, in memory of its own.

    Labels on a device stay there, and are checked only if the caller `may_wait` for it.
    """
    given = from_dlpack(given_mask(groups, batch, {}, "groups").values)
    if not isinstance(given, Tensor):
        codes = [*map(_code, checked_labels(given).tolist())]
        return torch.tensor(codes, dtype=torch.int64, device="cpu")
    if given.ndim != 1 or (given.is_floating_point() and (given.is_cpu or may_wait)):
        checked_labels(given)
    if not given.is_floating_point():
        return given.to(torch.int64, copy=True)
    given = widen(given.detach())
    bits = given.view(torch.int64 if given.dtype == torch.float64 else torch.int32)
    whole = (given == given.round()) & (given.abs() < 2**62)
    return given.long().where(whole, bits).masked_fill(given.isnan(), _MISSING)


def as_groups(codes: Tensor) -> Array:
    """The codes of a sample on the host, as `groups` takes them."""
    return np.ma.masked_equal(codes.numpy(), _MISSING)


def _code(label: Any) -> int:
    """Equal labels get equal codes in every process, which Python's own `hash` would not give."""
    if isinstance(label, np.generic):
        label = label.item()
    if isinstance(label, float) and label.is_integer():
        label = int(label)
    if isinstance(label, int) and abs(label) < -_MISSING:
        return int(label)
    text = repr([*map(_code, label)]) if isinstance(label, tuple) else f"text {label}"
    digest = hashlib.blake2b(text.encode(errors="surrogatepass"), digest_size=8).digest()
    return int.from_bytes(digest, "little", signed=True)
