"""A model's embeddings as one row for each sample."""

import contextlib
from collections.abc import Callable, Iterator, Mapping
from typing import Any, TypeAlias

import torch
from torch import Tensor

from .._core.base.checks import check_option, warn
from .._core.data.arrays import as_tensor
from .._core.data.layout import POOLS, check_layout, likely_layouts, pool_positions

Mask: TypeAlias = str | int | Callable[[Any], Tensor]


class Shaper:
    """A layout, a mask and a pool. Without a layout it guesses, and warns once if unsure.

    If `strict`, it raises instead, and takes a batch's attention mask without being told.
    """

    def __init__(
        self, layout: str | None, mask: Mask | None, pool: str, *, strict: bool = False
    ) -> None:
        self._strict, self._caller = strict, "collect" if strict else "SymmetryMonitor"
        self._layout = None if layout is None else check_layout(layout)
        self._mask, self._pool, self._doubted = mask, check_option("pool", pool, POOLS), False
        if not (isinstance(mask, str | int | None) or callable(mask)):
            raise TypeError(
                f"mask must be a key of the batch or a function of it, got {mask!r:.40}"
            )
        if layout is None and (mask is not None or pool != "random"):
            raise ValueError("mask and pool need a layout, such as layout='ntd'")

    def rows(
        self, z: Tensor, batch: Any, generator: torch.Generator
    ) -> tuple[Tensor, Tensor | None]:
        """Rows `(n, d)`, and which are real if there is a mask."""
        samples, real = batch_length(batch), None
        one_each = not z.is_nested and z.ndim == 2 and len(z) == samples
        if self._layout is None or (one_each and len(self._layout) > 2):
            z = self._guess(as_tensor(z, "z"), samples)
        else:
            mask = self._find_mask(batch)
            if z.is_nested and mask is not None:  # as inside nn.TransformerEncoder in eval mode
                z = z.to_padded_tensor(0.0, (*mask.shape, z.size(-1)))
            z = self._unflatten(as_tensor(z, "z"), self._layout, samples)
            views, real = pool_positions(z, self._layout, mask, self._pool, generator)
            z, real = views[0], None if real is None else real[0]
        if z.ndim < 2 or z.shape[1] < 2:
            raise ValueError(
                f"embeddings must have shape (n, d) with d at least 2, got {tuple(z.shape)}"
            )
        return z, real

    def _find_mask(self, batch: Any) -> Tensor | None:
        if callable(self._mask):
            return self._mask(batch)
        if self._mask is None:
            has_positions = set(self._layout or "") - set("nvd")
            if has_positions and isinstance(batch, Mapping) and "attention_mask" in batch:
                if self._strict:
                    return torch.as_tensor(batch["attention_mask"])
                self._doubt("padding counts as real. To leave it out, pass mask='attention_mask'")
            return None
        mask: Tensor | None = None
        with contextlib.suppress(KeyError, IndexError, TypeError):
            mask = None if isinstance(batch, Tensor) else batch[self._mask]
        if mask is None:
            choices = f"one of {list(batch)}" if isinstance(batch, Mapping) else "a position in it"
            raise ValueError(f"the batch has no mask {self._mask!r}: use {choices}, or a function")
        return mask

    @staticmethod
    def _unflatten(z: Tensor, layout: str, samples: int | None) -> Tensor:
        """Views or positions that were joined with the samples, as `torch.cat` joins them."""
        joined = z.ndim == len(layout) - 1 and "n" in layout[:2] and "d" not in layout[:2]
        if not (joined and samples and len(z) % samples == 0):
            return z
        return torch.unflatten(z, 0, (samples, -1) if layout[0] == "n" else (-1, samples))

    def _guess(self, z: Tensor, samples: int | None) -> Tensor:
        if (
            not self._strict
            and z.ndim == 3
            and samples is not None
            and len(z) != samples
            and z.shape[1] == samples
        ):
            return z[0]
        if z.ndim > 2 and z.shape[1:].numel() > max(z.shape[1:]):
            self._doubt(
                f"embeddings of shape {tuple(z.shape)} have no layout"
                + f", so they are flattened to {len(z)} rows" * (not self._strict)
                + f". Name the axes: {self._caller} with {likely_layouts(z.ndim)}"
            )
        elif z.ndim > 1 and samples and len(z) > samples:
            self._doubt(
                f"{samples} samples gave {len(z)} rows, which would count as independent. Pass "
                f"{self._caller} layout='vnd' for views joined by torch.cat, 'ntd' for flattened "
                "tokens, or 'nd' if they are independent"
            )
        return z.flatten(1) if z.ndim > 1 else z

    def _doubt(self, message: str) -> None:
        if self._strict:
            raise ValueError(message)
        if not self._doubted:
            self._doubted = True
            warn(message)


def batch_length(batch: Any) -> int | None:
    """The number of samples in a batch, if it holds a tensor to tell by."""
    return next((len(x) for x in leaves(batch) if isinstance(x, Tensor) and x.ndim), None)


def leaves(nested: Any) -> Iterator[Any]:
    if isinstance(nested, Mapping | list | tuple):
        for item in nested.values() if isinstance(nested, Mapping) else nested:
            yield from leaves(item)
    elif nested is not None:
        yield nested
