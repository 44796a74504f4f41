"""Which entry of a batch marks the real positions of a layer's output."""

import contextlib
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeAlias

import torch
from torch import Tensor

Mask: TypeAlias = str | int | Callable[..., Tensor | None]

SOURCE_MASK, TARGET_MASK = "attention_mask", "decoder_attention_mask"
_TARGETS = (TARGET_MASK, "decoder_input_ids", "decoder_inputs_embeds")


class FoundMask(NamedTuple):
    """A mask, and what messages call it."""

    values: Tensor | None
    name: str


def given_mask(mask: Mask, batch: Any, named: Mapping[str, Any]) -> FoundMask:
    """The one that the user has asked for."""
    if callable(mask):
        return FoundMask(mask(batch), "that the function gave")
    values = named.get(mask) if isinstance(mask, str) else None
    with contextlib.suppress(KeyError, IndexError, TypeError):
        values = None if isinstance(batch, Tensor) else batch[mask]
    if values is None:
        choices = f"one of {list(batch)}" if isinstance(batch, Mapping) else "a position in it"
        raise ValueError(f"the batch has no mask {mask!r}: use {choices}, or a function")
    return FoundMask(values, repr(mask))


def has_targets(named: Mapping[str, Any], encoder_decoder: bool = False) -> bool:
    """Whether a decoder gets a sequence of its own, beside the one that the encoder gets."""
    keys = (*_TARGETS, "labels") if encoder_decoder else _TARGETS
    return any(getattr(named.get(key), "ndim", 0) > 1 for key in keys)


def side_of(module: str) -> str | None:
    """Whether a module is in the "encoder" or the "decoder", by the first part that says."""
    sides = (side for part in module.split(".") for side in ("encoder", "decoder") if side in part)
    return next(sides, None)


def usual_mask(named: Mapping[str, Any], module: str, with_targets: bool) -> FoundMask:
    """The one that transformers' names give this module, if the batch has it."""
    side = side_of(module) if with_targets else "encoder"
    keys = {"encoder": [SOURCE_MASK], "decoder": [TARGET_MASK, "labels"]}
    present = [
        k for k in keys.get(side or "", [SOURCE_MASK, TARGET_MASK]) if named.get(k) is not None
    ]
    if not present:
        return FoundMask(None, "")
    if side is None:
        raise ValueError(
            "the batch holds a source and a target, and this module could follow either: pass "
            f"mask={SOURCE_MASK!r}, mask={TARGET_MASK!r}, or a function of the batch"
        )
    values = torch.as_tensor(named[present[0]])
    return FoundMask(values != -100 if present[0] == "labels" else values, repr(present[0]))
