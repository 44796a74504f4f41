"""Which entry of a batch marks the real positions of a layer's output."""

import contextlib
import re
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeAlias

import torch
from torch import Tensor

Mask: TypeAlias = str | int | Callable[..., Tensor | None]

SOURCE_MASK, TARGET_MASK = "attention_mask", "decoder_attention_mask"
_TARGETS = (TARGET_MASK, "decoder_input_ids", "decoder_inputs_embeds")


class FoundMask(NamedTuple):
    """A mask, what messages call it, and a warning if it may be the wrong one."""

    values: Tensor | None
    name: str
    doubt: str = ""


NO_MASK = FoundMask(None, "")
_ADVICE = "pass mask= a function of the batch that is true at the real positions"


def given_mask(mask: Mask, batch: Any, named: Mapping[str, Any], what: str = "mask") -> FoundMask:
    """The one that the user has asked for, or `what` else is named as a mask is."""
    if callable(mask):
        return FoundMask(mask(batch), "that the function gave")
    values = named.get(mask) if isinstance(mask, str) else None
    with contextlib.suppress(KeyError, IndexError, TypeError):
        values = None if isinstance(batch, Tensor) else batch[mask]
    if values is None:
        choices = f"one of {list(batch)}" if isinstance(batch, Mapping) else "a position in it"
        raise ValueError(f"the batch has no {what} {mask!r}: use {choices}, or a function")
    return FoundMask(values, repr(mask))


def has_targets(named: Mapping[str, Any], encoder_decoder: bool = False) -> bool:
    """Whether a decoder gets a sequence of its own, beside the one that the encoder gets."""
    given = any(getattr(named.get(key), "ndim", 0) > 1 for key in _TARGETS)
    return given or (encoder_decoder and _are_tokens(named.get("labels")))


def _are_tokens(labels: Any) -> bool:
    return getattr(labels, "ndim", 0) > 1 and not torch.as_tensor(labels).is_floating_point()


def side_of(module: str) -> str | None:
    """Whether a module is in the "encoder" or the "decoder", by the first part that says."""
    sides = (side for part in module.split(".") for side in ("encoder", "decoder") if side in part)
    return next(sides, None)


def usual_mask(
    named: Mapping[str, Any], place: str, with_targets: bool, shape: tuple[int, ...]
) -> FoundMask:
    """The one that transformers' names give a module, if the batch has it.

    `place` is the module's name and the field, and `shape` that of its output's positions.
    """
    source = _entry(named, SOURCE_MASK)
    side = side_of(place) if with_targets else "encoder"
    if side == "encoder":
        return source
    target = _target_mask(named, source, shape)
    if side == "decoder" or (target.values is not None and not _fits(source, shape)):
        return target
    if not _fits(source, shape):
        return NO_MASK
    if target.values is not None and (not _fits(target, shape) or _agree(source, target)):
        return source
    either = (
        "the batch holds a source and a target, and this module could follow either: pass "
        f"mask={SOURCE_MASK!r}, mask={TARGET_MASK!r}, or a function of the batch"
    )
    if not place or re.search("head|logits|last_hidden_state", place):  # these follow the target
        raise ValueError(either)
    return source._replace(doubt=f"{place!r} is pooled by the source's mask, but {either}")


def _target_mask(named: Mapping[str, Any], source: FoundMask, shape: tuple[int, ...]) -> FoundMask:
    """The decoder's own, or its labels', or the source's if the decoder is given that."""
    labels, inputs = named.get("labels"), named.get("decoder_input_ids")
    if named.get(TARGET_MASK) is not None:
        return _entry(named, TARGET_MASK)
    if _are_tokens(labels) and torch.as_tensor(labels).shape == shape:
        return FoundMask(torch.as_tensor(labels) != -100, "'labels'")
    if source.values is None or not _fits(source, shape):
        return NO_MASK
    made_from_source = inputs is None and named.get("decoder_inputs_embeds") is None
    if made_from_source or _equal(inputs, named.get("input_ids")):
        return source
    if source.values.all():
        return NO_MASK
    doubt = f"the batch has no {TARGET_MASK!r}, so the decoder's padding counts as real: add one"
    return NO_MASK._replace(doubt=f"{doubt}, or {_ADVICE}")


def as_meant(found: FoundMask, shape: tuple[int, ...], pool: str, in_tuple: bool) -> FoundMask:
    """A mask that nobody asked to pool by, and that may be in the model's own convention.

    In `torch.nn`, a boolean mask is true at the padding, and a float mask is added to the scores.
    With `pool="first"`, padding at the end changes nothing and needs no warning.
    """
    if (values := found.values) is None:
        return found
    if in_tuple and values.shape != shape:  # it is for the model alone
        padded = values.ndim == 2 and len(values) == shape[0] and values.min() != values.max()
        doubt = f"the mask {found.name} does not fit the output, so padding counts as real"
        return NO_MASK._replace(doubt=f"{doubt}: {_ADVICE}" * (bool(padded) and pool != "first"))
    if values.ndim != 2 or not (values.dtype == torch.bool or values.is_floating_point()):
        return found
    if (in_tuple and (values < 0).any()) or not values.any():
        return found._replace(values=values == 0)
    if values[:, 0].any():
        return found
    # A sample with no real position, or one with no padding. A key or 0.0 and 1.0 mean the former.
    if in_tuple and values.dtype == torch.bool and not values.any(1).all():
        doubt = f"the mask {found.name} is taken to be true at the padding. To say so, {_ADVICE}"
        return FoundMask(values == 0, found.name, doubt * (pool != "first"))
    doubt = f"the mask {found.name} is false at every first position. If it marks the padding"
    return found._replace(doubt=f"{doubt}, {_ADVICE}" * in_tuple)


def _entry(named: Mapping[str, Any], key: str) -> FoundMask:
    return NO_MASK if named.get(key) is None else FoundMask(torch.as_tensor(named[key]), repr(key))


def _fits(mask: FoundMask, shape: tuple[int, ...]) -> bool:
    return mask.values is not None and mask.values.shape == shape


def _agree(a: FoundMask, b: FoundMask) -> bool:
    return a.values is not None and b.values is not None and _equal(a.values != 0, b.values != 0)


def _equal(a: Any, b: Any) -> bool:
    return isinstance(a, Tensor) and isinstance(b, Tensor) and torch.equal(a, b)
