"""Every private name of PyTorch that the package uses, each with its reason and its fallback.

Names are looked up when they are needed, so a rename cannot break the import. Beyond these, our
modules override `_apply`, `_load_from_state_dict` and `_save_to_state_dict`, as PyTorch's own
layers do, and the stream does the same for the states of a TorchMetrics `Metric`.
"""

import contextlib
import sys
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor, nn

# What torch.compile, FSDP and checkpoint_wrapper call the module inside their wrapper. If one is
# renamed, users have to spell it out in module names.
WRAPPED_MODULE_NAMES = ("_orig_mod", "_fsdp_wrapped_module", "_checkpoint_wrapped_module")

# Whether an `assume_constant_result` function can be handed any object. If not, a regularizer that
# only runs compiled, and was never moved to its rows' device, has NaN after a call without a pair.
TRACING_TAKES_OBJECTS = torch.__version__ >= "2.13"


def _private(path: str) -> Any:
    """The attribute of `torch` at a dotted path, or `None` if this version lacks it."""
    holder: Any = torch
    for name in path.split("."):
        holder = getattr(holder, name, None)
    return holder


def makes_fake_tensors() -> bool:
    """Whether new tensors have no values, as in an export. If unknown, yes: nothing is cached."""
    mode_of, key = _private("_C._get_dispatch_mode"), _private("_C._TorchDispatchModeKey.FAKE")
    return mode_of is None or key is None or mode_of(key) is not None


def under_torch_func() -> bool:
    """Whether `vmap` or another transform is at work. No fallback: a test guards it."""
    return torch._C._are_functorch_transforms_active()


def force_ieee_products(backend: str) -> Callable[[], None] | None:
    """Turn off TF32 and bfloat16 in float32 products. If either was on, return how to undo that.

    PyTorch has an older setting for all backends, and refuses to read it unless it agrees with the
    newer flags, so both are switched. `torch.backends` cannot set a backend's own flag without
    setting the generic one, nor tell a flag that was set from one that inherits. The fallback is
    the older setting alone.
    """
    get, put = (_private(f"_C._{name}_fp32_precision_{name}ter") for name in ("get", "set"))
    if get is None or put is None:
        before = torch.get_float32_matmul_precision()
        torch.set_float32_matmul_precision("highest")
        return None if before == "highest" else lambda: torch.set_float32_matmul_precision(before)

    def as_set(flags: list[tuple[str, str]]) -> str:
        """What the last flag was set to. Reading it gives its parent's value if that was "none"."""
        *parents, flag = flags
        shown: str = get(*flag)
        if not parents or get(*parents[-1]) != shown:
            return shown
        parent = as_set(parents)
        put(*parents[-1], "ieee")
        inherits = get(*flag) != shown
        put(*parents[-1], parent)
        return "none" if inherits else shown

    if get(backend, "matmul") not in ("tf32", "bf16"):
        return None
    backends = ("cuda", "mkldnn")
    newer = {x: as_set([("generic", "all"), (x, "all"), (x, "matmul")]) for x in backends}
    for name in backends:  # which agrees with any older setting
        put(name, "matmul", "ieee")
    older = torch.get_float32_matmul_precision()
    torch.set_float32_matmul_precision("highest")

    def undo() -> None:
        torch.set_float32_matmul_precision(older)
        for name in backends:
            put(name, "matmul", newer[name])

    return undo


def onednn_product(left: Tensor, right: Tensor) -> Tensor:
    """`left @ right.T` by oneDNN. The public route copies the result. The fallback is `matmul`."""
    linear = _private("ops.mkldnn._linear_pointwise")
    product: Tensor = (
        left @ right.T if linear is None else linear(left, right, None, "none", [], "")
    )
    return product


@contextlib.contextmanager
def recompile_limit(graphs: int) -> Iterator[None]:
    """Allow so many graphs of one function, for the duration of a call of ours.

    The config's own `patch` takes a tenth of a tile's time. If this fails, `Fused` goes on eagerly.
    """
    config = torch._dynamo.config
    before, config.recompile_limit = config.recompile_limit, graphs
    try:
        yield
    finally:
        config.recompile_limit = before


def inductor(graph: torch.fx.GraphModule, inputs: list[Any], options: dict[str, Any]) -> Any:
    """The default backend, for calling from our own. If this fails, `Fused` goes on eagerly."""
    return torch._inductor.compile(graph, inputs, options)


def mark_dynamic(x: Tensor, dims: list[int]) -> None:
    """Ask for one graph for all sizes of these dimensions. Without it, there are more graphs."""
    if (mark := _private("_dynamo.maybe_mark_dynamic")) is not None:
        mark(x, dims)


def mark_static(x: Tensor) -> None:
    """Let a CUDA graph write to `x` in place. Without it, such code runs without CUDA graphs."""
    if compiler_is_loaded() and (mark := _private("_dynamo.mark_static_address")) is not None:
        mark(x)


def compiler_is_loaded() -> bool:
    """Whether anything can have been compiled. Loading the compiler to ask would take seconds."""
    return "torch._dynamo" in sys.modules


def make_compiled_code_see_hooks() -> None:
    """Once: from now on graphs check for hooks, and those that do not are dropped.

    This changes a setting for good, in torch 2.13 of this thread alone, which
    docs/guides/large-models.md tells users. A PyTorch without that setting is taken to check for
    hooks by itself.
    """
    if _private("_dynamo.config.skip_nnmodule_hook_guards"):
        torch._dynamo.config.skip_nnmodule_hook_guards = False
        torch.compiler.reset()


def forward_hooks(module: nn.Module) -> dict[int, Callable[..., Any]]:
    """A module's hooks by their keys. No public call lists them or reuses a key. No fallback."""
    return module._forward_hooks


def children_by_name(module: nn.Module) -> dict[str, nn.Module]:
    """Unlike `named_children`, this lists a module as often as it is held. No fallback."""
    return {name: child for name, child in module._modules.items() if child is not None}


def own_tensors(module: nn.Module) -> dict[str, Tensor | None]:
    """A module's parameters and buffers, also while it is being built. No fallback."""
    return {**vars(module).get("_parameters", {}), **vars(module).get("_buffers", {})}


def pickled_tensor(state: dict[str, Any], name: str) -> Tensor | None:
    """The data of a buffer or a parameter in a module's pickled state. No fallback."""
    tensor: Tensor | None = (state["_parameters"] | state["_buffers"]).get(name)
    return None if tensor is None else tensor.data


def in_backward_pass() -> bool:
    """Whether a backward pass is running, as in a checkpoint's recomputation. If unknown, yes."""
    current = _private("_C._current_autograd_node")
    return current is None or current() is not None


def next_node_number() -> int:
    """Each thread numbers the autograd nodes that it makes. If unknown, 0: no node is placed."""
    number = _private("_C._autograd._get_sequence_nr")
    return 0 if number is None else int(number())


def running_node_number() -> int:
    """That of the node that the backward pass is running. If unknown, −1."""
    current = _private("_C._current_autograd_node")
    number = getattr(current and current(), "_sequence_nr", None)
    return -1 if number is None else int(number())


def base_of(x: Tensor) -> Tensor:
    """The tensor that `x` is a view of, or else `x`."""
    base: Tensor | None = getattr(x, "_base", None)
    return x if base is None else base


@contextlib.contextmanager
def outside_selective_checkpointing() -> Iterator[None]:
    """Hide our operators from a checkpoint that saves the results of some.

    It would hand back a product that we have since overwritten, or the task's next product in
    place of one of ours. Hidden, ours are simply computed again. No fallback: a test guards it.
    """
    current = _private("utils._python_dispatch._get_current_dispatch_mode")
    if current is None or type(current()).__module__ != "torch.utils.checkpoint":
        yield
        return
    with torch.utils._python_dispatch._pop_mode_temporarily(), outside_selective_checkpointing():
        yield


def metadata_of(state_dict: dict[str, Any], prefix: str) -> dict[str, Any]:
    """Where a module's version goes in a state dict. Without that, what is written is dropped."""
    entry: dict[str, Any] = getattr(state_dict, "_metadata", {}).get(prefix[:-1], {})
    return entry
