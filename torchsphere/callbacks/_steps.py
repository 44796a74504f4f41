"""Counting optimizer steps, also where Lightning does not."""

from typing import Any

from lightning.pytorch import Trainer
from torch.optim.optimizer import register_optimizer_step_post_hook
from torch.utils.hooks import RemovableHandle

from .._base.warning import warn

_PATIENCE = 256  # batches without a step


class StepCounter:
    """`global_step`, or while that stays 0, the batches in which any optimizer has stepped.

    Under manual optimization, Lightning counts only the steps of the optimizers that it wraps.
    """

    def __init__(self, trainer: Trainer, own: int = 0) -> None:
        self.trainer, self.own = trainer, own
        self._batches, self._stepped, self._warned = 0, False, False
        self._hook: RemovableHandle | None = None

    @property
    def count(self) -> int:
        return self.trainer.global_step or self.own

    def begin_batch(self) -> int:
        self.stop_listening()
        if not (self.trainer.global_step or self.trainer.lightning_module.automatic_optimization):
            self._hook = register_optimizer_step_post_hook(self._notice)
        return self.count

    def end_batch(self) -> int:
        self.stop_listening()
        self.own, self._batches, self._stepped = self.own + self._stepped, self._batches + 1, False
        if self._batches == _PATIENCE:
            self.warn_if_stuck()
        return self.count

    def stop_listening(self) -> None:
        if self._hook is not None:
            self._hook.remove()
        self._hook = None

    def warn_if_stuck(self) -> None:
        manual = not self.trainer.lightning_module.automatic_optimization
        if manual and self._batches and not (self.count or self._warned):
            self._warned = True
            warn(
                f"no optimizer has taken a step in {self._batches} batches, so a callback that "
                "counts steps stands still: update the parameters with a torch.optim.Optimizer"
            )

    def _notice(self, *_: Any) -> None:
        self._stepped = True


def logged_step(trainer: Trainer) -> int:
    """Where Lightning's loggers put the batch that has just ended.

    Under manual optimization they count batches, however many optimizers have stepped.
    """
    manual = not trainer.lightning_module.automatic_optimization
    return max(0, trainer.fit_loop.total_batch_idx if manual else trainer.global_step - 1)
