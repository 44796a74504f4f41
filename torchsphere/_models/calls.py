"""Running a model on a batch, and leaving it as it was."""

import contextlib
import inspect
import itertools
import re
import sys
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from .modules import unwrapped

NAME_THE_ENTRIES = (
    "To say how a batch is passed, name its entries as the model does: "
    "({'input_ids': ids, 'attention_mask': mask} for ids, mask, label in loader)"
)
_BY_POSITION = (inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD)
# Arguments that are not one number for each sample, or that change no layer's output:
_NOT_PER_SAMPLE = re.compile(r"mask|_ids$|label|target|cache|past|state|hidden|emb|^h[x0]?$")


@contextlib.contextmanager
def evaluating(model: nn.Module) -> Iterator[None]:
    """Eval mode without gradients. Afterwards each submodule has its mode and its shards back."""
    modes = [(module, module.training) for module in model.modules()]
    parameters = [*model.parameters()]
    try:
        with torch.no_grad():
            if any(training for _, training in modes):
                model.eval()
            yield
    finally:
        # Parents come first. `train` may do more than set the flag, as adapters that merge do.
        for module, training in modes:
            if module.training != training:
                module.train(training)
        for module, training in modes:
            module.training = training
        if any(a is not b for a, b in zip(parameters, model.parameters(), strict=False)):
            _reshard(model)


def _reshard(model: nn.Module) -> None:
    """FSDP2 keeps the root's parameters gathered for a backward pass, which will not come."""
    if (fsdp := sys.modules.get("torch.distributed.fsdp")) is not None:
        for module in model.modules():
            if isinstance(module, fsdp.FSDPModule):
                module.reshard()


def on_device_of(model: nn.Module, batch: Any) -> Any:
    tensors = itertools.chain(model.parameters(), model.buffers())
    device = next((x.device for x in tensors if not x.is_meta), None)

    def moved(item: Any) -> Any:
        if isinstance(item, Mapping):
            return {key: moved(value) for key, value in item.items()}
        if isinstance(item, list | tuple):
            return getattr(item, "_make", type(item))(map(moved, item))
        return item.to(device) if isinstance(item, Tensor) else item

    return moved(batch)


class Call(NamedTuple):
    """How a batch is passed to a model.

    Attributes:
        named: the batch's entries by the names that they have for the model, where known.
        guess: in words, what had to be guessed about a tuple, if anything.
    """

    args: Sequence[Any]
    kwargs: Mapping[str, Any]
    named: Mapping[str, Any]
    guess: str = ""


def forward_parameters(model: nn.Module) -> list[inspect.Parameter]:
    """Those of the model inside any wrappers, which take anything."""
    model = unwrapped(model)
    if isinstance(model, nn.DataParallel | nn.parallel.DistributedDataParallel):
        return forward_parameters(model.module)
    return [*inspect.signature(model.forward).parameters.values()]


def plan_call(model: nn.Module, batch: Any, mask_position: int | None) -> Call:
    """What the model takes of the batch, which may also hold labels."""
    parameters = forward_parameters(model)
    if isinstance(batch, list | tuple):
        return _call_with_tuple(parameters, batch, mask_position)
    if not isinstance(batch, Mapping):
        return Call([batch], {}, {})
    required = [p.name for p in parameters if p.kind in _BY_POSITION and p.default is p.empty]
    if len(required) == 1 and required[0] not in batch:  # as a SentenceTransformer takes it
        return Call([dict(batch)], {}, batch)
    takes_any = any(p.kind is p.VAR_KEYWORD for p in parameters)
    names = batch if takes_any else [p.name for p in parameters]
    return Call([], {key: value for key, value in batch.items() if key in names}, batch)


def _call_with_tuple(
    parameters: list[inspect.Parameter], batch: Sequence[Any], mask_position: int | None
) -> Call:
    """The entries that the model requires, and those that follow with two or more axes."""
    positional = [p for p in parameters if p.kind in _BY_POSITION]
    takes_any = any(p.kind is p.VAR_POSITIONAL for p in parameters)
    count = max(1, sum(p.default is p.empty for p in positional))
    takes_a_mask = any(p.name == "attention_mask" for p in parameters)
    kwargs, guesses = {}, []
    while count < len(batch) and (takes_any or count < len(positional)):
        entry, parameter = batch[count], positional[count] if count < len(positional) else None
        name = parameter.name if parameter else f"argument {count}"
        is_the_mask = mask_position in (count, count - len(batch))
        has_its_mask = "attention_mask" in (p.name for p in positional[: count + 1])
        if is_the_mask and takes_a_mask and not has_its_mask:
            kwargs["attention_mask"] = entry
            break
        if getattr(entry, "ndim", 0) < 2:  # usually the labels
            if parameter and parameter.default is None and not _NOT_PER_SAMPLE.search(name):
                guesses.append(f"entry {count} is taken for labels, and not passed as {name!r}")
            break
        if not (is_the_mask or _is_plainly(name, entry, last=count == len(batch) - 1)):
            guesses.append(f"entry {count} is passed as {name!r}")
        count += 1
    named = dict(zip((p.name for p in positional), batch[:count], strict=False)) | kwargs
    return Call(batch[:count], kwargs, named, ", and ".join(guesses))


def _is_plainly(name: str, entry: Any, *, last: bool) -> bool:
    """Whether an entry can only be the argument of this name. The last one could be labels."""
    if not (isinstance(entry, Tensor) and ((entry == 0) | (entry == 1)).all()):
        return False
    if name == "token_type_ids":
        return not last
    # Padding is at one end or both, where labels of tokens would switch more often.
    is_padding = (entry[..., 1:] != entry[..., :-1]).sum(-1).le(2).all()
    return "mask" in name and (not last or entry.dtype == torch.bool or bool(is_padding))
