"""A uniform sample of bounded size from a stream of rows."""

import torch
from torch import Tensor

from .._base.devices import upload
from .._base.distributed import Ranks
from .._base.workspace import chunk_size

_NEVER = 2**62  # the key of a row that must not be drawn


class Reservoir:
    """Each row draws a random key and the smallest keys stay, so samples of ranks can be merged.

    It works in place on the device of the latest rows, and nothing leaves that before `sample`.
    """

    def __init__(self, size: int, generator: torch.Generator) -> None:
        self._size, self._generator, self._seen = size, generator, 0
        self._keys = self._labels = torch.empty(0, dtype=torch.int64, device="cpu")
        self._rows = torch.empty(0, 0, device="cpu")

    def draw_keys(self, count: int) -> Tensor:
        """Those of the next rows, on the host."""
        self._seen += count
        return torch.randint(_NEVER, (count,), generator=self._generator, device="cpu")

    def add(
        self, keys: Tensor, z: Tensor, usable: Tensor | None = None, labels: Tensor | None = None
    ) -> None:
        """The keys are written last, so a call that ran out of memory can be made again."""
        keys = upload(keys, z.device)
        keys = keys if usable is None else keys.where(usable, _NEVER)
        self._make_room(z)
        # The best new key meets the worst old one, and so on.
        keys, best = (part[: len(self._keys)] for part in keys.sort())
        worst = self._keys.argsort(descending=True, stable=True)[: len(keys)]
        better = keys < self._keys[worst]
        step = chunk_size(4 * z.shape[1], z.device)
        for new, old, wins in zip(*(t.split(step) for t in (best, worst, better)), strict=True):
            self._rows[old] = z[new].where(wins[:, None], self._rows[old])
        if labels is not None:
            self._labels[worst] = upload(labels, z.device)[best].where(better, self._labels[worst])
        self._keys[worst] = keys.minimum(self._keys[worst])

    def sample(self, ranks: Ranks) -> tuple[Tensor, Tensor]:
        """Rows of all ranks and their labels, on the host, in random order and the same on each."""
        self._move(torch.device("cpu"))
        peers = ranks.gather((self._keys, self._rows, self._labels))
        if not (parts := [part for part in peers if len(part[0])]):
            return self._rows, self._labels
        _check_widths({rows.shape[1] for _, rows, _ in parts})
        keys, rows, labels = map(torch.cat, zip(*parts, strict=True))
        kept = keys.argsort()[: self._size]
        kept = kept[keys[kept] < _NEVER]
        return rows[kept], labels[kept]

    def _move(self, device: torch.device) -> None:
        held = (self._keys, self._rows, self._labels)
        self._keys, self._rows, self._labels = (x.to(device) for x in held)

    def _make_room(self, z: Tensor) -> None:
        """Grow by doubling, so that a short epoch needs no room for the whole sample."""
        held, room = len(self._keys), self._size
        while room >= 2 * max(1, self._seen):
            room = -(-room // 2)
        if held:
            _check_widths({self._rows.shape[1], z.shape[1]})
            self._move(z.device)
        if room > held or z.dtype.itemsize > self._rows.dtype.itemsize:
            keys, labels = torch.full((2, room), _NEVER, device=z.device)
            dtype = (
                torch.promote_types(z.dtype, self._rows.dtype) if z.is_floating_point() else z.dtype
            )
            rows = z.new_zeros(room, z.shape[1], dtype=dtype)
            if held:
                keys[:held], rows[:held], labels[:held] = self._keys, self._rows, self._labels
            self._keys, self._rows, self._labels = keys, rows, labels


def _check_widths(widths: set[int]) -> None:
    if len(widths) > 1:
        raise ValueError(
            f"the embeddings changed dimension within an epoch, among {sorted(widths)}: "
            "name their axes with layout="
        )
