"""A layer put after a module of someone else's model, by hooks."""

import functools
import itertools
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.hooks import RemovableHandle

from .._base.warning import warn
from .._compat.pytorch import forward_hooks, make_compiled_code_see_hooks
from .._compat.transformers import captures_outputs
from .call_masks import CallMasks
from .calls import forward_parameters
from .masks import SOURCE_MASK, TARGET_MASK, has_targets, side_of
from .modules import find
from .outputs import Field, changed, check_field

_PATIENCE = 16  # backward passes without the layer's gradient
_STORED = ("layer", "_name", "_field", "_mask", "_keywords", "_handles", "_module")


class Attachment:
    """The handle that `attach` returns. It is also the hook on the module."""

    def __init__(
        self,
        layer: nn.Module,
        model: nn.Module,
        name: str,
        field: Field,
        mask: str | Callable[[Mapping[str, Any]], Tensor | None] | None,
    ) -> None:
        if not (isinstance(mask, str | None) or callable(mask)):
            raise TypeError(f"mask must be a keyword of the model or a function, got {mask!r:.40}")
        module = find(model, name)
        if isinstance(module, nn.ModuleList | nn.ModuleDict):
            raise ValueError(f"{name!r} is never called: name one of the modules in it")
        make_compiled_code_see_hooks()  # also for blocks that are compiled later
        self.layer, self._name, self._field, self._mask = layer, name, check_field(field), mask
        parameters = forward_parameters(model)
        self._keywords = [
            p.name for p in parameters if p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)
        ]
        self._masks = CallMasks(name)
        self._check: _ArrivalCheck | None = _ArrivalCheck(model, module, name)
        self._module: nn.Module | None = module
        self._handles = [_register_before_capturing_hooks(module, self)]
        if mask is not None:
            self._handles.append(model.register_forward_pre_hook(self._begin, with_kwargs=True))
            self._handles.append(model.register_forward_hook(self._end, always_call=True))

    def remove(self) -> None:
        """Take the layer off the model."""
        for handle in self._handles:
            handle.remove()
        if self._check is not None:
            self._check.stop()
        self._masks = CallMasks(self._name)

    def __call__(self, module: nn.Module, inputs: Any, output: Any) -> Any:
        if not module.training:
            return None
        if not torch.is_grad_enabled():
            if not torch.compiler.is_compiling():  # as when an outer checkpoint is recomputed
                self._masks.follow_backward_pass()
            return None
        push = self._through_layer
        if not torch.compiler.is_compiling() and not _comes_first(self, module):
            push = functools.partial(self._also_for_earlier_hooks, inputs)
        return changed(output, self._field, f"module {self._name!r}", push)

    def _also_for_earlier_hooks(self, inputs: Any, z: Tensor) -> Tensor:
        """A hook may have kept `z` for the loss, so the push goes on the gradient of `z` itself."""
        if z.grad_fn is None or any(z is x for x in inputs):  # others use that one too
            return self._through_layer(z)
        pushed = self._through_layer(start := z.detach().requires_grad_())

        @torch.utils.hooks.unserializable_hook  # type: ignore[untyped-decorator]
        def with_push(gradient: Tensor) -> Tensor:
            twice = torch.is_grad_enabled()  # which the layer must see, to refuse it
            return torch.autograd.grad(
                pushed, start, gradient, retain_graph=True, create_graph=twice
            )[0]

        z.register_hook(with_push)
        return z.clone()  # a change in place would take the hook off a view

    def _through_layer(self, z: Tensor) -> Tensor:
        pushed: Tensor = self.layer(z, None if self._mask is None else self._masks.current())
        if self._check is not None:
            self._check.expect_gradient_of(pushed)
        return pushed

    def _begin(self, model: nn.Module, args: tuple[Any, ...], kwargs: dict[str, Any]) -> None:
        if not self._is_training(model):
            return
        keywords = dict(zip(self._keywords, args, strict=False)) | kwargs
        if len(args) == 1 and isinstance(args[0], Mapping):  # as a SentenceTransformer takes them
            keywords = {**keywords, **args[0]}
        if callable(self._mask):
            self._masks.begin(self._mask(keywords))
            return
        if self._mask not in keywords and self._mask not in self._keywords:
            raise ValueError(f"the model's call has no {self._mask!r}: use one of {[*keywords]}")
        if self._mask == SOURCE_MASK and not torch.compiler.is_compiling():
            encoder_decoder = getattr(getattr(model, "config", None), "is_encoder_decoder", False)
            if side_of(self._name) == "decoder" and has_targets(keywords, encoder_decoder):
                warn(
                    f"{self._name!r} is in the decoder, but {SOURCE_MASK!r} is the source's mask: "
                    f"attach with mask={TARGET_MASK!r}, or lambda call: call['labels'] != -100"
                )
        self._masks.begin(keywords.get(str(self._mask)))

    def _end(self, model: nn.Module, inputs: Any, output: Any) -> None:
        if self._is_training(model):
            self._masks.end(output)

    def _is_training(self, model: nn.Module) -> bool:
        """If not, the hooks do nothing, so that exports and `torch.func` see none of them."""
        if self._module is None:  # an earlier release's pickle does not name it
            self._module = find(model, self._name)
        return torch.is_grad_enabled() and (model.training or self._module.training)

    def __getstate__(self) -> dict[str, Any]:
        """A copy of the model keeps the layer, but not what belongs to a run of the original."""
        return {name: vars(self)[name] for name in _STORED}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({name: state.get(name) for name in _STORED})
        self._masks, self._check = CallMasks(self._name), None


def _comes_first(hook: Attachment, module: nn.Module) -> bool:
    return next(iter(forward_hooks(module).values()), hook) is hook


def _register_before_capturing_hooks(module: nn.Module, hook: Attachment) -> RemovableHandle:
    """After all of the user's hooks, but before transformers' own, which must record our output."""
    hooks = forward_hooks(module)
    last = [*itertools.takewhile(lambda key: captures_outputs(hooks[key]), reversed(hooks))]
    handle = module.register_forward_hook(hook)
    for key in reversed(last):
        hooks[key] = hooks.pop(key)
    return handle


class _ArrivalCheck:
    """Warns if the model is trained, and no gradient comes through the layer.

    It listens to the parameters, which get their gradients however the model is called, and takes
    its hooks off them once it knows. It reads no value, so it causes no synchronization.
    """

    def __init__(self, model: nn.Module, module: nn.Module, name: str) -> None:
        self._module, self._name = module, name
        self._ran = self._arrived = False
        trained = [p for p in model.parameters() if p.requires_grad and not nn.parameter.is_lazy(p)]
        self._passes = [0] * len(trained)
        self._handles = [
            parameter.register_post_accumulate_grad_hook(functools.partial(self._count, i))
            for i, parameter in enumerate(trained)
        ]

    def expect_gradient_of(self, z: Tensor) -> None:
        if torch.compiler.is_compiling():  # a graph takes no such hook, so running must do
            self._arrived = True
        elif self._handles:
            self._ran = True
            if z.requires_grad:
                z.register_hook(self._arrive)
            else:  # the layer has warned of that
                self._arrived = True

    def _arrive(self, gradient: Tensor) -> None:
        self._arrived = True

    def _count(self, i: int, parameter: Tensor) -> None:
        self._passes[i] += 1
        if self._arrived:
            self.stop()
        elif self._passes[i] >= _PATIENCE and self._handles:
            self.stop()
            warn(
                f"the layer attached to {self._name!r} has added nothing in {_PATIENCE} backward "
                f"passes, since {self._reason()}"
            )

    def _reason(self) -> str:
        if not self._module.training:
            return "that module is in eval mode, as from_pretrained leaves it: call model.train()"
        if not self._ran:
            return "that module is not called with gradients: attach to one that the step calls"
        return "the loss does not use that output: attach to a module, or a field, that it uses"

    def stop(self) -> None:
        handles, self._handles = self._handles, []
        for handle in handles:
            handle.remove()
