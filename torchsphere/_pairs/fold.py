"""The swap test's terms, added up by the remainders of their rows' numbers."""

import torch
from torch import Tensor


def add_wrapped(target: Tensor, tile: Tensor, offsets: tuple[int, ...], copies: int = 1) -> None:
    """Add `tile` at `offsets` in the last dimensions of `target`, wrapping around its edges."""
    for dim, offset in enumerate(offsets, -len(offsets)):
        period, size = target.shape[dim], tile.shape[dim]
        if offset % period + size > period:
            tile = wrapped(tile, dim, period, offset).sum(dim - 1)
        elif size < period:
            target = target.narrow(dim, offset % period, size)
    target.add_(tile, alpha=copies)


def wrapped(x: Tensor, dim: int, period: int, offset: int) -> Tensor:
    """Split a dimension into turns and places in a turn. `x` starts at place `offset`."""
    before = offset % period
    after = -(before + x.shape[dim]) % period
    if before or after:
        x = torch.nn.functional.pad(x, (0, 0) * (-dim - 1) + (before, after))
    return torch.unflatten(x, dim, (-1, period))
