"""A model's embeddings as one row for each sample."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple, TypeAlias

import torch
from torch import Tensor

from .._base.checks import check_option
from .._base.seeds import keys_from
from .._base.warning import warn
from .._data.arrays import as_real, as_tensor
from .._data.layout import (
    POOLS,
    all_positions,
    check_layout,
    likely_layouts,
    pool_positions,
    positions_shape,
)
from .masks import (
    NO_MASK,
    SOURCE_MASK,
    TARGET_MASK,
    FoundMask,
    Mask,
    as_meant,
    given_mask,
    side_of,
    usual_mask,
)
from .outputs import Field

Observe: TypeAlias = Callable[[tuple[Tensor, str, Tensor | None]], object]  # with layout and mask


class Origin(NamedTuple):
    """Where embeddings came from.

    Attributes:
        named: the batch's entries by name, where they have names.
        module: the name of the module that gave them, or "".
        with_targets: whether a decoder got a sequence of its own.
        field: the entry of the module's output that they are.
    """

    batch: Any
    named: Mapping[str, Any]
    module: str
    with_targets: bool
    field: Field = None


class Labelled(NamedTuple):
    """The rows of so many `samples`, and on the host the number of each one's sample."""

    rows: Tensor
    groups: Tensor
    samples: int


class Shaper:
    """A layout, a mask and a pool. Without a layout it guesses, and warns if unsure.

    If `strict`, it raises instead, takes a batch's attention mask without being told, and has the
    pool "all".
    """

    def __init__(
        self, layout: str | None, mask: Mask | None, pool: str, *, strict: bool = False
    ) -> None:
        self._strict, self._caller = strict, "collect" if strict else "SymmetryMonitor"
        self._layout = None if layout is None else check_layout(layout)
        self._mask, self._pool = mask, check_option("pool", pool, POOLS + ("all",) * strict)
        self._warned: set[str] = set()
        if not (isinstance(mask, str | int | None) or callable(mask)):
            raise TypeError(
                f"mask must be a key of the batch or a function of it, got {mask!r:.40}"
            )
        if layout is None and (mask is not None or pool != "random"):
            raise ValueError("mask and pool need a layout, such as layout='ntd'")

    def rows(
        self, z: Tensor, origin: Origin, generator: torch.Generator, observe: Observe | None = None
    ) -> tuple[Tensor, Tensor | None]:
        """Rows `(n, d)`, and which are real if there is a mask.

        `observe` sees what a sample has several of: its pooled views, or else all its positions.
        """
        if (laid_out := self._laid_out(z, origin)) is None:
            rows, real = self._guess(z := as_tensor(z, "z"), batch_length(origin.batch)), None
        else:
            z, layout, mask = laid_out
            views, real = pool_positions(z, layout, mask, self._pool, keys_from(generator))
            if observe is not None:
                by_view = "v" in layout and len(views) > 1 and self._pool != "random"
                observe((views, "vnd", real) if by_view else laid_out)
            rows, real = as_tensor(views[0]), None if real is None else real[0]
        self._check_rows(rows, len(rows), z.shape, origin)
        return rows, real

    def labelled_rows(self, z: Tensor, origin: Origin, generator: torch.Generator) -> Labelled:
        """`rows`, or with the pool "all" every real position."""
        if self._pool != "all" or (laid_out := self._laid_out(z, origin)) is None:
            rows = self.rows(z, origin, generator)[0]
            return Labelled(rows, torch.arange(len(rows), device="cpu"), len(rows))
        (z, layout, _), (rows, samples) = laid_out, all_positions(*laid_out)
        self._check_rows(rows, count := z.shape[layout.index("n")], z.shape, origin)
        return Labelled(as_tensor(rows), samples.cpu(), count)

    def _laid_out(self, z: Tensor, origin: Origin) -> tuple[Tensor, str, Tensor | None] | None:
        """The embeddings with their layout and mask, or `None` if no layout applies to them."""
        samples = batch_length(origin.batch)
        one_each = not z.is_nested and z.ndim == 2 and len(z) == samples
        if self._layout is None or (one_each and len(self._layout) > 2):
            return None
        if z.is_nested:  # as in nn.TransformerEncoder in eval mode
            z = self._padded(z, origin)
        # Only a mean needs a wider type, and a copy of all positions is large.
        z = as_tensor(z, "z") if self._pool == "mean" else torch.as_tensor(as_real(z, "z"))
        z = self._unflatten(z, self._layout, samples)
        mask = self._find_mask(origin, z.shape)
        self._check_fit(z, self._layout, mask, origin)
        return z, self._layout, mask.values

    def _check_rows(self, rows: Tensor, samples: int, shape: torch.Size, origin: Origin) -> None:
        if rows.ndim < 2 or rows.shape[1] < 2:
            raise ValueError(
                f"embeddings must have shape (n, d) with d at least 2, got {tuple(rows.shape)}"
            )
        self._check_count(samples, shape, origin)

    def _padded(self, z: Tensor, origin: Origin) -> Tensor:
        """To the shape of the mask, if there is one."""
        if self._mask is not None:
            mask = given_mask(self._mask, origin.batch, origin.named).values
        else:
            mask = origin.named.get(SOURCE_MASK) if self._strict else None
        return z if mask is None else z.to_padded_tensor(0.0, (*mask.shape, z.size(-1)))

    def _find_mask(self, origin: Origin, shape: torch.Size) -> FoundMask:
        if self._mask is not None:
            in_decoder = origin.with_targets and side_of(origin.module) == "decoder"
            if self._mask == SOURCE_MASK and in_decoder:
                self._warn_once(
                    "decoder",
                    f"{origin.module!r} is in the decoder, but {SOURCE_MASK!r} is the source's "
                    f"mask: pass mask={TARGET_MASK!r}",
                )
            return given_mask(self._mask, origin.batch, origin.named)
        if not (self._strict and self._has_positions and len(shape) == len(self._layout or "")):
            return NO_MASK
        place = ".".join(str(x) for x in (origin.module, origin.field) if x)
        positions = positions_shape(shape, self._layout or "")
        found = usual_mask(origin.named, place, origin.with_targets, positions)
        found = as_meant(found, positions, self._pool, isinstance(origin.batch, list | tuple))
        if found.doubt:
            self._warn_once("mask", found.doubt)
        return found

    @property
    def _has_positions(self) -> bool:
        return bool(set(self._layout or "") - set("nvd"))

    def _check_fit(self, z: Tensor, layout: str, mask: FoundMask, origin: Origin) -> None:
        """The layout must name the axes, and a mask must fit them. One that fits must be used."""
        layouts = likely_layouts(z.shape, batch_length(origin.batch), besides=layout)
        if z.ndim != len(layout):
            raise ValueError(
                f"layout {layout!r} names {len(layout)} axes, but the output has shape "
                f"{tuple(z.shape)}: use {layouts}"
            )
        shape = positions_shape(z.shape, layout)
        if (
            mask.values is not None
            and (given := tuple(torch.as_tensor(mask.values).shape)) != shape
        ):
            raise ValueError(
                f"the mask {mask.name} has shape {given}, but in layout {layout!r} the output "
                f"{tuple(z.shape)} needs {shape}. Pass mask= a function of the batch that gives "
                f"one of that shape, or mask=lambda batch: None for no mask"
                + f", or else {layouts}"
                * bool(layouts)
            )
        if self._mask is None and mask.values is None and self._has_positions:
            for key, entry in origin.named.items():
                fits = getattr(entry, "shape", None) == shape and not origin.with_targets
                if "mask" in str(key) and (fits or (key == SOURCE_MASK and not self._strict)):
                    self._warn_once(
                        "padding",
                        f"padding counts as real. To leave it out, pass mask={key!r} if that is "
                        "true at the real positions, or else a function of the batch",
                    )

    def _check_count(self, rows: int, shape: torch.Size, origin: Origin) -> None:
        counts = _sample_counts(origin.batch, self._layout or "n")
        if not counts or rows in counts:
            return
        samples = counts[0]
        # More rows than samples are what 'nd' vouches for, and without a layout `_guess` has said.
        if rows < samples or self._layout not in (None, "nd"):
            layouts = likely_layouts(shape, samples, besides=self._layout)
            source = repr(origin.module) if origin.module else "the embeddings"
            self._warn_once(
                "count",
                f"{source} gave {rows} rows for {samples} samples, from an output of shape "
                f"{tuple(shape)}. Check the axes"
                + f": {self._caller} with {layouts}"
                * bool(layouts),
            )

    @staticmethod
    def _unflatten(z: Tensor, layout: str, samples: int | None) -> Tensor:
        """Views or positions that were joined with the samples, as `torch.cat` joins them."""
        joined = z.ndim == len(layout) - 1 and "n" in layout[:2] and "d" not in layout[:2]
        if not (joined and samples and len(z) % samples == 0):
            return z
        return torch.unflatten(z, 0, (samples, -1) if layout[0] == "n" else (-1, samples))

    def _guess(self, z: Tensor, samples: int | None) -> Tensor:
        views_first = z.ndim == 3 and len(z) != samples and z.shape[1] == samples
        if views_first and not self._strict:
            return z[0]
        if z.ndim > 2 and z.shape[1:].numel() > max(z.shape[1:]):
            self._doubt(
                f"embeddings of shape {tuple(z.shape)} have no layout"
                + f", so they are flattened to {len(z)} rows" * (not self._strict)
                + f". Name the axes: {self._caller} with {likely_layouts(z.shape, samples)}"
            )
        elif z.ndim > 1 and samples and len(z) > samples:
            joined = "'vnd' for views joined by torch.cat, 'ntd' for flattened padded tokens, or "
            self._doubt(
                f"{samples} samples gave {len(z)} rows, which would count as independent. Pass "
                f"{self._caller} layout={joined * (len(z) % samples == 0)}'nd' to keep every row. "
                "Tokens without padding need 'nd', and then their sentences as groups="
            )
        return z.flatten(1) if z.ndim > 1 else z

    def _doubt(self, message: str) -> None:
        if self._strict:
            raise ValueError(message)
        self._warn_once("count", message)

    def _warn_once(self, topic: str, message: str) -> None:
        if topic not in self._warned:
            self._warned.add(topic)
            warn(message)


def batch_length(batch: Any) -> int | None:
    """The number of samples in a batch, if it holds a tensor to tell by."""
    return next((len(x) for x in leaves(batch) if isinstance(x, Tensor) and x.ndim), None)


def _sample_counts(batch: Any, layout: str) -> list[int]:
    """What the number of samples could be, the likeliest first. It need not be the first axis."""
    tensors = [x for x in leaves(batch) if isinstance(x, Tensor) and x.ndim]
    if not tensors:
        return []
    entries = batch.values() if isinstance(batch, Mapping) else batch
    lists = [] if isinstance(batch, Tensor) else [len(x) for x in entries if type(x) is list]
    labels, axis = [len(x) for x in tensors if x.ndim == 1], layout.index("n")
    if labels:
        first_axes = [len(x) for x in tensors if x.ndim > 1 and x.shape[1] not in labels]
        return labels + first_axes + lists
    return (
        [len(x) for x in tensors]
        + [x.shape[axis] for x in tensors if x.ndim > max(1, axis)]
        + lists
    )


def leaves(nested: Any) -> Iterator[Any]:
    if isinstance(nested, Mapping | list | tuple):
        for item in nested.values() if isinstance(nested, Mapping) else nested:
            yield from leaves(item)
    elif nested is not None:
        yield nested
