"""The callback that sets the weight of the loss, or the strength of the layer."""

import math
from typing import Any

from lightning.pytorch import Callback, LightningModule, Trainer

from .._compat.pytorch import forward_hooks
from .._core.base.checks import check_count, check_positive
from .._core.base.pickling import plain, public
from .._models.attachment import Attachment
from .._models.modules import submodules, unwrapped
from .._training.base import Regularizer

_FORMAT = 1


@public("torchsphere.callbacks")
class LossWeightScheduler(Callback):
    """Warm the loss's weight up, steer it toward a target ζ, or do one after the other.

    The weight is the loss's own, times a ramp that reaches 1 after `warmup_steps` optimizer steps,
    times a gain. With `target_zeta`, each later step multiplies the gain by up to exp(±rate): up
    while ζ̂ is above the target, down while it is below. It logs `train/{name}_weight`.

    The strength of a `SphericalRegularization` is scheduled alike, also if it was attached.

    Args:
        warmup_steps: the length of the linear warm-up.
        target_zeta: the value of the loss's `last_zeta` to steer toward.
        rate: the largest relative change of the gain in one step.
        max_gain: the gain stays between this and its inverse.
        module: the loss's name in the model, if the model has several. An attached layer goes
            by the name of the module that it follows.
        name: the stem of the logged name. Several schedulers need different ones.

    Raises:
        ValueError: if there is nothing to schedule, or when training starts, if the model has no
            regularizer, or several and `module` names none.

    Examples:
        >>> scheduler = ts.callbacks.LossWeightScheduler(warmup_steps=1000, target_zeta=0.01)
        >>> callbacks = [scheduler]  # for the Trainer
    """

    _resumed = False

    def __init__(
        self,
        warmup_steps: int = 0,
        *,
        target_zeta: float | None = None,
        rate: float = 0.02,
        max_gain: float = 100.0,
        module: str | None = None,
        name: str = "sphere",
    ) -> None:
        self.warmup_steps = check_count("warmup_steps", warmup_steps, 0)
        if target_zeta is None and not warmup_steps:
            raise ValueError("there is nothing to schedule: pass warmup_steps, target_zeta or both")
        if target_zeta is not None:
            target_zeta = check_positive("target_zeta", target_zeta)
        if check_positive("max_gain", max_gain) < 1:
            raise ValueError(f"max_gain must be at least 1, got {max_gain}")
        self.target_zeta, self.rate = target_zeta, check_positive("rate", rate)
        self.max_gain, self.module, self.name = float(max_gain), plain(module), str(name)
        self._base: float | None = None
        self._log_gain = 0.0
        self._step = 0

    @property
    def state_key(self) -> str:
        return f"LossWeightScheduler[{self.name}]"

    def state_dict(self) -> dict[str, Any]:
        return {"format": _FORMAT, "base": self._base, "log_gain": self._log_gain}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        if state_dict["format"] > _FORMAT:
            raise ValueError(
                f"the scheduler's state has format {state_dict['format']}: upgrade torchsphere"
            )
        self._base, self._log_gain = state_dict["base"], float(state_dict["log_gain"])
        self._resumed = True

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._loss = loss = _find_loss(pl_module, self.module)
        if self._base is None:
            self._base = loss._own_weight()
        elif self._resumed:  # checkpoints of format 1 have only the weight that was in force
            loss._set_own_weight(self._base)
        self._resumed = False

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self._loss._scheduled_to == self._loss._own_weight():
            self._loss._schedule(None)

    def on_train_batch_start(self, trainer: Trainer, model: LightningModule, *_: Any) -> None:
        assert self._base is not None
        self._step = trainer.global_step
        ramp = min(1, (self._step + 1) / max(1, self.warmup_steps))
        weight = self._base * ramp * math.exp(self._log_gain)
        self._loss._schedule(weight)
        self._zeta_before = self._loss.last_zeta
        model.log(f"train/{self.name}_weight", weight, on_step=True, on_epoch=False, batch_size=1)

    def on_train_batch_end(self, trainer: Trainer, model: LightningModule, *_: Any) -> None:
        zeta, stepped = self._loss.last_zeta, trainer.global_step > self._step
        if self.target_zeta is None or zeta is None or not stepped:
            return
        if zeta is self._zeta_before:  # this step had no pair, but other ranks may be reducing
            zeta = zeta * math.nan
        excess = float(trainer.strategy.reduce(zeta.clone())) / self.target_zeta - 1
        if self._step >= self.warmup_steps and math.isfinite(excess):
            bound = math.log(self.max_gain)
            self._log_gain += self.rate * max(-1, min(1, excess))
            self._log_gain = max(-bound, min(bound, self._log_gain))


def _find_loss(model: LightningModule, name: str | None) -> Regularizer:
    losses: dict[str, Regularizer] = {}
    for key, module in submodules(model).items():
        hooks = (hook for hook in forward_hooks(module).values() if isinstance(hook, Attachment))
        for candidate in (*(hook.layer for hook in hooks), unwrapped(module)):
            if isinstance(candidate, Regularizer):
                losses[key] = candidate
    if not losses:
        raise ValueError(
            "the model has no SphericalLoss or SphericalRegularization to schedule: keep one as "
            "an attribute"
        )
    if name is None and len(set(losses.values())) == 1:
        return next(iter(losses.values()))
    if name is None or name not in losses:
        raise ValueError(
            f"module must name the loss to schedule, one of {list(losses)}, got {name!r}"
        )
    return losses[name]
