"""Where a monitor gets a step's embeddings, without changing the model."""

import contextlib
from collections.abc import Callable, Iterator, Mapping
from typing import Any, TypeAlias

import torch
from lightning.pytorch import LightningModule
from torch import Tensor, nn

from .._models.calls import evaluating
from .._models.hooks import Hook
from .._models.modules import find
from .._models.outputs import Field, check_field, pick
from ._fallback import Fallback

Extract: TypeAlias = Callable[..., Tensor]


class Source:
    """The step's output under `key`, the output of a submodule, or `extract`'s result."""

    def __init__(
        self,
        key: str | None,
        module: str | None,
        extract: Extract | None,
        field: Field,
        fallback: Fallback,
    ) -> None:
        if sum(given is not None for given in (key, module, extract)) != 1:
            raise ValueError(
                "say where the embeddings are with exactly one of key= (in the step's output), "
                "module= (a submodule's name) and extract= (a function)"
            )
        for name, value in (("key", key), ("module", module)):
            if not isinstance(value, str | None):
                raise TypeError(f"{name} must be a string, got {value!r}: a function is extract=")
        if extract is not None and not callable(extract):
            raise TypeError(f"extract must be a function (model, batch, outputs), got {extract!r}")
        self.key, self.module, self.extract = key, module, extract
        self.field, self._hook = check_field(field), Hook(self._catch)
        self._caught: Tensor | None = None
        self._fallback = fallback

    def begin(self, model: LightningModule) -> None:
        """Listen to the submodule for one step. Between steps the model carries no hook."""
        if self.module is not None:
            self._hook.attach(find(model, self.module))

    def end(self, model: LightningModule, batch: Any, outputs: Any) -> Tensor | None:
        """The step's embeddings, or `None` if it skipped the batch."""
        embeddings = self._caught
        self.close()
        if self.extract is not None:
            with _undisturbed(model), model.trainer.precision_plugin.forward_context():
                embeddings = self._pick(self.extract(model, batch, outputs))
        elif self.key is not None and not _is_empty(outputs):
            embeddings = self._pick(self._look_up(self.key, outputs))
        return embeddings if embeddings is None else embeddings.detach()

    def close(self) -> None:
        self._hook.detach()
        self._caught = None

    def __str__(self) -> str:
        if self.key is not None:
            return f"key={self.key!r}"
        return "extract" if self.module is None else f"module={self.module!r}"

    def _catch(self, module: nn.Module, inputs: Any, output: Any) -> None:
        # Later calls in a step are usually other views of the same samples, so not independent.
        if self._caught is None and output is not None:
            z = pick(output, self.field, str(self)).detach()
            self._caught = self._fallback.run(torch.clone, z)

    def _pick(self, embeddings: Any) -> Tensor | None:
        return None if embeddings is None else pick(embeddings, self.field, str(self))

    @staticmethod
    def _look_up(key: str, outputs: Any) -> Any:
        if not isinstance(outputs, Mapping):
            raise ValueError(
                f"key={key!r} needs the step to return a dict, but it returned a "
                f"{type(outputs).__name__}: return {{{key!r}: embeddings, ...}} or use module="
            )
        if key not in outputs:
            raise ValueError(f"the step's output has no key {key!r}: use one of {list(outputs)}")
        return outputs[key]


@contextlib.contextmanager
def _undisturbed(model: LightningModule) -> Iterator[None]:
    """Let a function run the model without moving its statistics or the random state."""
    device = model.device
    devices = [] if device.type == "cpu" else [device]
    with evaluating(model), torch.random.fork_rng(devices, device_type=device.type):
        yield


def _is_empty(outputs: Any) -> bool:
    return outputs is None or (isinstance(outputs, Mapping) and not outputs)
