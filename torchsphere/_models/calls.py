"""Running a model on a batch, and leaving it as it was."""

import contextlib
import inspect
import itertools
from collections.abc import Iterator, Mapping
from typing import Any

import torch
from torch import Tensor, nn

from .modules import unwrapped

_BY_POSITION = (inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD)


@contextlib.contextmanager
def evaluating(model: nn.Module) -> Iterator[None]:
    """Eval mode without gradients. Each submodule gets its own mode back."""
    modes = [(module, module.training) for module in model.modules()]
    try:
        with torch.no_grad():
            model.eval()
            yield
    finally:
        for module, training in modes:
            module.training = training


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


def call(model: nn.Module, batch: Any) -> None:
    """Pass the model what it takes of the batch, which may also hold labels."""
    parameters = inspect.signature(unwrapped(model).forward).parameters.values()
    kinds = {p.kind for p in parameters}
    required = [p.name for p in parameters if p.kind in _BY_POSITION and p.default is p.empty]
    if isinstance(batch, Mapping):
        names = batch if inspect.Parameter.VAR_KEYWORD in kinds else [p.name for p in parameters]
        if len(required) == 1 and required[0] not in batch:  # as a SentenceTransformer takes it
            model(dict(batch))
        else:
            model(**{key: value for key, value in batch.items() if key in names})
    elif isinstance(batch, list | tuple):
        any_number = inspect.Parameter.VAR_POSITIONAL in kinds
        most = len(batch) if any_number else sum(p.kind in _BY_POSITION for p in parameters)
        count = max(1, len(required))
        while count < min(most, len(batch)) and getattr(batch[count], "ndim", 0) > 1:  # no labels
            count += 1
        model(*batch[:count])
    else:
        model(batch)
