"""A uniform sample of bounded size from a stream of rows."""

import torch
from torch import Tensor

from .._core.base.distributed import Ranks

_NEVER = 2**62  # the key of a row that must not be drawn


class Reservoir:
    """Each row draws a random key and the smallest keys stay, so samples of ranks can be merged.

    It works on the device of the rows, and nothing leaves that before `rows`.
    """

    def __init__(self, size: int, generator: torch.Generator) -> None:
        self._size, self._generator = size, generator
        self._parts: list[tuple[Tensor, Tensor]] = []
        self._held = 0

    def add(self, z: Tensor, usable: Tensor | None = None) -> None:
        keys = torch.randint(_NEVER, (len(z),), generator=self._generator, device="cpu")
        keys = keys.to(z.device, non_blocking=True)
        self._parts.append((keys if usable is None else keys.where(usable, _NEVER), z.clone()))
        self._held += len(z)
        if self._held > 2 * self._size:
            self._parts, self._held = self._smallest(self._parts), self._size

    def rows(self, ranks: Ranks) -> Tensor:
        """The sample of all ranks' rows, in random order and the same on each."""
        own = [(keys.cpu(), rows.cpu()) for keys, rows in self._smallest(self._parts)]
        for keys, rows in self._smallest([part for theirs in ranks.gather(own) for part in theirs]):
            return rows[keys < _NEVER]
        return torch.empty(0, 0, device="cpu")

    def _smallest(self, parts: list[tuple[Tensor, Tensor]]) -> list[tuple[Tensor, Tensor]]:
        if not parts:
            return []
        dimensions = sorted({rows.shape[1] for _, rows in parts})
        if len(dimensions) > 1:
            raise ValueError(
                f"the embeddings changed dimension within an epoch, among {dimensions}: "
                "name their axes with layout="
            )
        keys, rows = map(torch.cat, zip(*parts, strict=True))
        kept = keys.argsort()[: self._size]
        return [(keys[kept], rows[kept])]
