"""`torch.compile` for the work on a tile: once for all sizes, and never at the cost of a result."""

import functools
import platform
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .._compat.pytorch import inductor, mark_dynamic, recompile_limit
from .advice import Advice, Argument
from .warning import warn

_OPTIONS: dict[str, Any] = {
    "cpp.dynamic_threads": True,  # or a small first tile would leave all later ones on one thread
    "cpp.enable_floating_point_contract_flag": "fast",
}
_MOST_GRAPHS = 256  # one for each dtype, kernel and statistic in use


class Fused:
    """A function that is compiled at its first call. If that fails, it warns and returns `None`."""

    def __init__(self, function: Callable[..., list[Tensor]]) -> None:
        self._function, self._failure = function, ""

    def __call__(self, *args: Any) -> list[Tensor] | None:
        if not self._failure:
            try:
                with recompile_limit(_MOST_GRAPHS):
                    return self._compiled(*args)
            except torch.OutOfMemoryError:
                raise
            except Exception as error:  # each stage of the compiler has errors of its own
                self._failure = repr(getattr(error, "inner_exception", error))[:200]
        option = Argument("compile", True)
        warn(Advice("{} failed, so the test goes on without it: {}", option, self._failure))
        return None

    @functools.cached_property
    def _compiled(self) -> Callable[..., list[Tensor]]:
        return torch.compile(self._function, fullgraph=True, dynamic=False, backend=_inductor)


def of_any_size(x: Tensor, *dims: int) -> Tensor:
    """Mark the dimensions that one graph must serve at every size above 1."""
    mark_dynamic(x, [dim for dim in dims if x.shape[dim] > 1])
    return x


def _inductor(graph: torch.fx.GraphModule, inputs: list[Any]) -> Any:
    """PyTorch's cache ignores the vector width, and code for another width gives garbage."""
    tag = f"{torch.compiler.config.cache_key_tag} {_processor()}"
    with torch.compiler.config.patch(cache_key_tag=tag):  # type: ignore[attr-defined]
        return inductor(graph, inputs, _OPTIONS)


def _processor() -> str:
    return f"{platform.machine()} {torch.backends.cpu.get_cpu_capability()}"
