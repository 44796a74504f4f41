"""The use of memory: the sizes of tiles and of the steps of loops."""

from typing import NamedTuple

import torch


class Tiling(NamedTuple):
    """How work is cut for one kind of device.

    Attributes:
        tile_rows: the side of a tile. A step of any loop handles four tiles' worth of numbers.
        few_calls: whether starting an operator costs more than a little redundant work.
    """

    tile_rows: int
    few_calls: bool


CPU = Tiling(512, few_calls=False)  # a tile stays in the cache
ACCELERATOR = Tiling(2048, few_calls=True)  # a call stays under 512 MiB
_COMPILED_TILE_ROWS = 4096  # the compiler unrolls a loop over tiles


def settings(device: torch.device) -> Tiling:
    return CPU if device.type == "cpu" else ACCELERATOR


def tile_rows(device: torch.device) -> int:
    return _COMPILED_TILE_ROWS if torch.compiler.is_compiling() else settings(device).tile_rows


def chunk_size(numbers_each: int, device: torch.device) -> int:
    """How many items of `numbers_each` numbers to process in one step, at least one."""
    return max(1, 4 * tile_rows(device) ** 2 // max(1, numbers_each))


def panel_rows(n: int, sides: int, device: torch.device) -> int:
    """Tiles on the diagonal compute each pair twice, so panels stay a small part of n."""
    usual = tile_rows(device) // 2
    if n >= 16 * usual:
        return 2 * usual
    panels = 1 if settings(device).few_calls else min(4, max(1, n // (48 * sides)))
    return min(usual, -(-n // panels))
