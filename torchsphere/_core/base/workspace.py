"""The sizes of tiles and of the steps of loops, which bound the memory in use."""

import torch


def tile_rows(device: torch.device) -> int:
    """The side of a tile: one that stays in a CPU's cache, or that fills an accelerator.

    The compiler unrolls the loop over tiles, so it gets the large ones too.
    """
    return 512 if device.type == "cpu" and not torch.compiler.is_compiling() else 4096


def fitting(numbers_each: int, device: torch.device) -> int:
    """How many items of `numbers_each` numbers to process in one step, at least one."""
    return max(1, 4 * tile_rows(device) ** 2 // max(1, numbers_each))


def panel_rows(n: int, sides: int, device: torch.device) -> int:
    """Tiles on the diagonal compute each pair twice, so panels stay a small part of n."""
    usual = tile_rows(device) // 2
    if n >= 16 * usual:
        return 2 * usual
    return min(usual, -(-n // min(4, max(1, n // (48 * sides)))))
