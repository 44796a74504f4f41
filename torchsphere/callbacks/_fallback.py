"""A full device must not end the run that is being watched."""

from collections.abc import Callable
from typing import Any, TypeVar

from torch import Tensor

from .._base.devices import is_out_of_memory
from .._base.warning import warn

T = TypeVar("T")


class Fallback:
    """Runs a monitor's work on the device until that is out of memory, and then on the CPU."""

    def __init__(self) -> None:
        self.on_host = False

    def run(self, work: Callable[..., T], *arguments: Any) -> T:
        """`work(*arguments)`, which must be safe to repeat after it has failed half way."""
        if not self.on_host:
            try:
                return work(*arguments)
            except RuntimeError as error:
                self.notice(error)
        return work(*(x.cpu() if isinstance(x, Tensor) else x for x in arguments))

    def notice(self, error: RuntimeError, consequence: str = "") -> None:
        """Leave the device if the error says that it is full. Any other error is raised again."""
        if not is_out_of_memory(error):
            raise error
        if not self.on_host:
            self.on_host = True
            warn(
                "the device is out of memory, so the monitor works on the CPU from now on, and "
                f"waits for the device in each batch{consequence}"
            )
