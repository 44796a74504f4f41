"""A model's layers as rows."""

import contextlib
import functools
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from .._compat.pytorch import compiler_is_loaded
from .._core.base.checks import check_count
from .._core.base.seeds import GeneratorLike, Seeds
from .calls import call, evaluating, on_device_of
from .modules import matching, stack_of
from .outputs import Field, check_field, pick
from .shapes import Mask, Shaper


def collect(
    model: nn.Module,
    batches: Iterable[Any],
    modules: str | Sequence[str] | None = None,
    *,
    field: Field = None,
    layout: str | None = None,
    mask: Mask | None = None,
    pool: str = "random",
    max_samples: int = 2048,
    generator: GeneratorLike = 0,
) -> dict[str, Tensor]:
    """Run a model, and return one row for each sample from each of its layers.

    The rows `(n, d)` are on the CPU and in the order of the batches, ready for `compare`, `explain`
    or `whitening`. The model runs in eval mode without gradients, and is left as it was.

    Args:
        model: any module. The batches are moved to its device.
        batches: tensors, tuples or mappings. A mapping's entries go to the model as keywords. Of a
            tuple it gets those that it requires, and any that follow with two or more axes, so not
            the labels.
        modules: names or glob patterns such as "encoder.layer.*", as `named_modules` gives them,
            where "" is the model. `None` finds its stack of blocks. A module that runs several
            times in a call gives its first output.
        field: the entry to take of an output that is a mapping or a list, such as
            "last_hidden_state". Of a tuple it is the first by default.
        layout: as for `as_rows`, such as "ntd" for tokens or "ndhw" for feature maps. Outputs that
            are `(n, d)` already need none.
        mask: the key of the batch that marks the real positions, or a function of the batch. By
            default it is the batch's "attention_mask", if it has one.
        pool: as for `as_rows`. "random" takes the same position in all layers of one shape.
        max_samples: stop after so many.
        generator: what picks the positions.

    Examples:
        >>> model = torch.nn.Sequential(torch.nn.Linear(4, 8), torch.nn.ReLU())
        >>> layers = collect(model, torch.randn(100, 4).split(32))
        >>> {name: tuple(rows.shape) for name, rows in layers.items()}
        {'0': (100, 8), '1': (100, 8)}
    """
    if not isinstance(model, nn.Module):
        raise TypeError(f"model must be a torch.nn.Module, got {type(model).__name__}")
    if isinstance(batches, Tensor | Mapping):
        raise TypeError("batches must be an iterable of batches: pass [batch], or x.split(64)")
    layers = stack_of(model) if modules is None else matching(model, modules)
    shaper, seeds = Shaper(layout, mask, pool, strict=True), Seeds.of(generator)
    check_field(field)
    check_count("max_samples", max_samples)
    found: dict[str, list[Tensor]] = {name: [] for name in layers}
    batch, step, samples = None, 0, 0

    def keep(name: str, module: nn.Module, inputs: Any, output: Any) -> None:
        if len(found[name]) == step:
            z = pick(output, field, f"module {name!r}")
            rows = shaper.rows(z, batch, seeds.generator("positions", z.device, step))[0]
            found[name].append(rows.to("cpu", copy=True))  # a later layer may work in place

    with contextlib.ExitStack() as undo, evaluating(model):
        if compiler_is_loaded():  # compiled code would not see the hooks
            undo.enter_context(torch.compiler.set_stance("force_eager"))
        for name, module in layers.items():
            undo.enter_context(module.register_forward_hook(functools.partial(keep, name)))
        for step, given in enumerate(batches):
            call(model, batch := on_device_of(model, given))
            if idle := [name for name, parts in found.items() if len(parts) <= step]:
                raise ValueError(
                    f"the model did not call {idle[0]!r}: name modules that it calls, and for "
                    f"those in a list, '{idle[0]}.*'"
                )
            samples += min(len(parts[-1]) for parts in found.values())
            if samples >= max_samples:
                break
    if not samples:
        raise ValueError("batches gave no sample: a generator can be used only once")
    return {name: torch.cat(parts)[:max_samples] for name, parts in found.items()}
