"""A uniform sample of bounded size from a stream of rows."""

import torch
from torch import Tensor

from .._base.distributed import Ranks
from .._base.workspace import chunk_size

_NEVER = 2**62  # the key of a row that must not be drawn


class Reservoir:
    """Each row draws a random key and the smallest keys stay, so samples of ranks can be merged.

    It works in place on the device of the rows, and nothing leaves that before `rows`.
    """

    def __init__(self, size: int, generator: torch.Generator) -> None:
        self._size, self._generator, self._seen = size, generator, 0
        self._keys, self._rows = torch.empty(0, device="cpu"), torch.empty(0, 0, device="cpu")

    def add(self, z: Tensor, usable: Tensor | None = None) -> None:
        keys = torch.randint(_NEVER, (len(z),), generator=self._generator, device="cpu")
        keys = keys.to(z.device, non_blocking=z.is_cuda)  # MPS would read them after they are freed
        keys = keys if usable is None else keys.where(usable, _NEVER)
        self._make_room(z)
        # The best new key meets the worst old one, and so on.
        keys, best = (part[: len(self._keys)] for part in keys.sort())
        worst = self._keys.argsort(descending=True)[: len(keys)]
        better = keys < self._keys[worst]
        self._keys[worst] = keys.minimum(self._keys[worst])
        step = chunk_size(4 * z.shape[1], z.device)
        for new, old, wins in zip(*(t.split(step) for t in (best, worst, better)), strict=True):
            self._rows[old] = z[new].where(wins[:, None], self._rows[old])

    def rows(self, ranks: Ranks) -> Tensor:
        """The sample of all ranks' rows on the host, in random order and the same on each."""
        self._keys, self._rows = self._keys.cpu(), self._rows.cpu()
        parts = [part for part in ranks.gather((self._keys, self._rows)) if len(part[0])]
        if not parts:
            return self._rows
        _check_widths({rows.shape[1] for _, rows in parts})
        keys, rows = map(torch.cat, zip(*parts, strict=True))
        kept = keys.argsort()[: self._size]
        return rows[kept[keys[kept] < _NEVER]]

    def _make_room(self, z: Tensor) -> None:
        """Grow by doubling, so that a short epoch needs no room for the whole sample."""
        held, room = len(self._keys), self._size
        self._seen += len(z)
        while room >= 2 * max(1, self._seen):
            room = -(-room // 2)
        if held:
            _check_widths({self._rows.shape[1], z.shape[1]})
        if room > held or z.dtype.itemsize > self._rows.dtype.itemsize:
            keys = torch.full((room,), _NEVER, device=z.device)
            dtype = (
                torch.promote_types(z.dtype, self._rows.dtype) if z.is_floating_point() else z.dtype
            )
            rows = z.new_zeros(room, z.shape[1], dtype=dtype)
            if held:
                keys[:held], rows[:held] = self._keys, self._rows
            self._keys, self._rows = keys, rows


def _check_widths(widths: set[int]) -> None:
    if len(widths) > 1:
        raise ValueError(
            f"the embeddings changed dimension within an epoch, among {sorted(widths)}: "
            "name their axes with layout="
        )
