"""What a stream remembers of its rows to notice copies among them. It is not part of the state."""

import torch
from torch import Tensor

from ..._base.numerics import widen
from ..._data.copies import are_mirrored, find_originals, fingerprints_of, order_of
from .copies import pairs_of_copies

_KEPT = 2**15
_NEGLIGIBLE = 0.25  # of a null standard deviation


class DuplicateSketch:
    """The fingerprints that come first in their order: a sample that includes their copies."""

    def __init__(self) -> None:
        self._parts: list[Tensor] = []  # each row's number, and then its fingerprints
        self._seen = self._held = 0

    def add(self, x: Tensor) -> None:
        fingerprints = fingerprints_of(widen(x))
        numbers = torch.arange(self._seen, self._seen + len(x), device=x.device).to(
            fingerprints.dtype
        )
        self._parts.append(torch.cat([numbers[:, None], fingerprints], 1))
        self._seen, self._held = self._seen + len(x), self._held + len(x)
        if self._held > 2 * _KEPT or len(self._parts) > 1024:
            self._parts = [_in_order(self._parts)[:_KEPT]]
            self._held = len(self._parts[0])

    def sample(self) -> Tensor:
        """On the host, to be sent to other ranks."""
        return _in_order(self._parts)[:_KEPT].cpu() if self._parts else torch.empty(0, 0)


def judge(samples: list[Tensor], n: int, d: int, block: int) -> tuple[bool, int]:
    """Whether the ranks are mirrored, and about how many copies there are if they could matter.

    A pair of copies adds about d / n to the spread's z-score, and much more inside a block.
    """
    filled = [sample for sample in samples if len(sample)]
    if not filled:
        return False, 0
    mirrored = len(filled) == len(samples) and are_mirrored([x[None, :, 1:] for x in filled])
    joined = _in_order(filled)
    copy, scale = find_originals(joined[None, :, 1:], d)[0] >= 0, n / len(joined)
    close = (copy[1:] & (joined[:, 0].diff().abs() < block)).any()
    felt = close or pairs_of_copies(copy) * scale * d / (2 * n) > _NEGLIGIBLE
    return mirrored, round(int(copy.sum()) * scale) if felt else 0


def _in_order(parts: list[Tensor]) -> Tensor:
    joined = torch.cat([part.to(parts[-1]) for part in parts])
    return joined[order_of(joined[:, 1:])]
