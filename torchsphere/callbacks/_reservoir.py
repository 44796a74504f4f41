"""A uniform sample of bounded size from a stream of rows."""

import torch
from torch import Tensor

from .._core.base.distributed import Ranks
from .._core.data.arrays import as_tensor


class Reservoir:
    """Each row draws a random key and the smallest keys stay, so samples of ranks can be merged."""

    def __init__(self, size: int, generator: torch.Generator) -> None:
        self._size, self._generator = size, generator
        self._parts: list[tuple[Tensor, Tensor]] = []
        self._held = 0

    def add(self, z: Tensor) -> None:
        keys = torch.randint(2**62, (len(z),), generator=self._generator, device="cpu")
        self._parts.append((keys, as_tensor(z).to("cpu", copy=True)))
        self._held += len(z)
        if self._held > 2 * self._size:
            self._parts, self._held = self._smallest(self._parts), self._size

    def rows(self, ranks: Ranks) -> Tensor:
        """The sample of all ranks' rows, in random order and the same on each."""
        parts = [part for theirs in ranks.gather(self._smallest(self._parts)) for part in theirs]
        return self._smallest(parts)[0][1] if parts else torch.empty(0, 0)

    def _smallest(self, parts: list[tuple[Tensor, Tensor]]) -> list[tuple[Tensor, Tensor]]:
        if not parts:
            return []
        dimensions = sorted({rows.shape[1] for _, rows in parts})
        if len(dimensions) > 1:
            raise ValueError(
                f"the embeddings changed dimension within an epoch, among {dimensions}: "
                "pool them to one row for each sample with extract="
            )
        keys, rows = map(torch.cat, zip(*parts, strict=True))
        kept = keys.argsort()[: self._size]
        return [(keys[kept], rows[kept])]
