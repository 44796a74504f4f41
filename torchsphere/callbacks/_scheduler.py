"""The callback that sets the weight of the loss, or the strength of the layer."""

import math
from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from torch import Tensor

from .._base.checks import check_count, check_positive
from .._base.pickling import plain, public
from .._compat.pytorch import forward_hooks
from .._compat.regularizers import upgraded_scheduler
from .._models.attachment import Attachment
from .._models.modules import submodules, unwrapped
from .._training.base import Regularizer
from .._training.layer import SphericalRegularization
from .._training.loss import Loss
from ._steps import StepCounter

_FORMAT = 2
_OF_A_RUN = ("_regularizer", "_evaluated", "_steps", "_zeta")


@public("torchsphere.callbacks")
class LossWeightScheduler(Callback):
    """Warm the loss's weight up, steer it toward a target ζ, or do one after the other.

    It writes a factor beside the regularizer's own weight: a ramp that reaches 1 after
    `warmup_steps` optimizer steps, times a gain. So you can still change the weight at any time.
    With `target_zeta`, each later step multiplies the gain by up to exp(±rate): up while ζ̂ is above
    the target, down while it is below. It logs the weight in force as `train/{name}_weight`.

    The strength of a `SphericalRegularization` is scheduled alike, also if it was attached. Each
    new model starts with a gain of 1, so one scheduler can serve a sweep.

    Args:
        warmup_steps: the length of the linear warm-up.
        target_zeta: the value of the loss's `last_zeta` to steer toward. Take it from a run that
            went well. A target above the ζ̂ that training reaches anyway drives the weight to its
            floor, and gives a worse model.
        rate: the largest relative change of the gain in one step.
        max_gain: the gain stays between this and its inverse.
        module: the loss's name in the model, if the model has several. An attached layer goes
            by the name of the module that it follows.
        name: the stem of the logged name. Several schedulers need different ones.

    Raises:
        ValueError: if there is nothing to schedule, or when training starts, if the model has no
            regularizer, or several and `module` names none.

    Examples:
        >>> scheduler = ts.callbacks.LossWeightScheduler(warmup_steps=1000)
        >>> callbacks = [scheduler]  # for the Trainer
    """

    # The state of a run. `_restored` says that it was loaded for the next one.
    _log_gain, _step, _own_steps, _restored = 0.0, 0, 0, False
    _stored_weight: float | None = None  # a layer's strength, or any weight in format 1
    _regularizer: Regularizer | None = None
    _evaluated: LightningModule | None = None  # if the state came with a checkpoint to evaluate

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

    @property
    def state_key(self) -> str:
        return f"LossWeightScheduler[{self.name}]"

    def state_dict(self) -> dict[str, Any]:
        state = {"format": _FORMAT, "log_gain": self._log_gain, "own_steps": self._own_steps}
        if isinstance(self._regularizer, SphericalRegularization):  # which has no state dict
            state["base"] = float(self._regularizer._own_weight())
        return state

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        if state_dict["format"] > _FORMAT:
            raise ValueError(
                f"the scheduler's state has format {state_dict['format']}: upgrade torchsphere"
            )
        self._log_gain, self._own_steps = state_dict["log_gain"], state_dict.get("own_steps", 0)
        self._stored_weight, self._restored = state_dict.get("base"), True

    def on_load_checkpoint(self, trainer: Trainer, pl_module: LightningModule, _: Any) -> None:
        self._evaluated = None if trainer.state.fn == "fit" else pl_module

    def __getstate__(self) -> dict[str, Any]:
        return {k: v for k, v in vars(self).items() if k not in _OF_A_RUN}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(upgraded_scheduler(state), _restored=True)

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        regularizer = _find_loss(pl_module, self.module)
        # Loading or resetting a model, as for the next fold, drops its factor.
        goes_on = regularizer is self._regularizer and (
            trainer.current_epoch > 0 or regularizer._factor is not None
        )
        evaluated, self._evaluated = self._evaluated, None
        if evaluated is not None and (
            evaluated is not pl_module or regularizer is self._regularizer
        ):
            self._restored, self._stored_weight = False, None  # it was not meant for this fit
        if not (self._restored or goes_on):
            self._log_gain = 0.0
        if not (trainer.current_epoch or trainer.ckpt_path):
            self._own_steps = 0
        if self._stored_weight is not None:
            self._take_stored_weight(regularizer, self._stored_weight, trainer.global_step)
        self._regularizer, self._restored, self._stored_weight = regularizer, False, None
        self._steps = StepCounter(trainer, self._own_steps)
        self._zeta: Tensor | None = None  # the latest since the last optimizer step

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._steps.stop_listening()
        self._steps.warn_if_stuck()
        regularizer = self._scheduled()
        if regularizer._weight_in_force() == regularizer._own_weight():
            regularizer._set_factor(None)

    def on_exception(self, trainer: Trainer, pl_module: LightningModule, exception: Any) -> None:
        if hasattr(self, "_steps"):
            self._steps.stop_listening()

    def on_train_batch_start(self, trainer: Trainer, model: LightningModule, *_: Any) -> None:
        regularizer, self._step = self._scheduled(), self._steps.begin_batch()
        regularizer._set_factor(self._factor(self._step))
        regularizer._fresh_zeta = None
        # Lightning would copy a number to the device, and wait for it.
        dtype = torch.promote_types(torch.get_default_dtype(), torch.float32)
        weight = regularizer._weight_in_force().to(dtype)
        model.log(f"train/{self.name}_weight", weight, on_step=True, on_epoch=False, batch_size=1)

    def on_train_batch_end(self, trainer: Trainer, model: LightningModule, *_: Any) -> None:
        stepped, self._own_steps = self._steps.end_batch() > self._step, self._steps.own
        if self.target_zeta is None:
            return
        fresh, latest = self._scheduled()._fresh_zeta, self._scheduled().last_zeta
        if fresh is not None and latest is not None:
            earlier = math.nan if self._zeta is None else self._zeta
            self._zeta = latest.where(fresh.isfinite(), earlier)
        if stepped and latest is not None:
            # Without a reading this rank must still take part, since others may be reducing.
            zeta = torch.full_like(latest, math.nan) if self._zeta is None else self._zeta
            self._steer(float(trainer.strategy.reduce(zeta)) / self.target_zeta - 1)
            self._zeta = None

    def _scheduled(self) -> Regularizer:
        assert self._regularizer is not None
        return self._regularizer

    def _factor(self, step: int) -> float:
        return min(1, (step + 1) / max(1, self.warmup_steps)) * math.exp(self._log_gain)

    def _steer(self, excess: float) -> None:
        if self._step >= self.warmup_steps and math.isfinite(excess):
            bound = math.log(self.max_gain)
            self._log_gain += self.rate * max(-1, min(1, excess))
            self._log_gain = max(-bound, min(bound, self._log_gain))

    def _take_stored_weight(self, regularizer: Regularizer, stored: float, step: int) -> None:
        """It replaces a default weight. A weight that the user has chosen stays.

        The earliest checkpoints have the scheduled product in place of a loss's own weight, so it
        replaces such a product too.
        """
        own = float(regularizer._own_weight())
        replaced = not regularizer._explicit
        if isinstance(regularizer, Loss):
            products = (stored * self._factor(at) for at in (step - 1, step))
            is_product = any(math.isclose(own, x, rel_tol=1.01 * self.rate) for x in products)
            replaced = is_product or (replaced and own == 1)
        if replaced:
            regularizer._own_weight().data.fill_(stored)


def _find_loss(model: LightningModule, name: str | None) -> Regularizer:
    losses: dict[str, Regularizer] = {}
    for key, module in submodules(model).items():
        hooks = (hook for hook in forward_hooks(module).values() if isinstance(hook, Attachment))
        for candidate in (*(hook.layer for hook in hooks), unwrapped(module)):
            if isinstance(candidate, Regularizer):
                losses[key] = candidate
    if not losses:
        raise ValueError(
            "the model has no DivergenceLoss, SphericalLoss or SphericalRegularization to "
            "schedule: keep one as an attribute"
        )
    if name is None and len(set(losses.values())) == 1:
        return next(iter(losses.values()))
    if name is None or name not in losses:
        raise ValueError(
            f"module must name the loss to schedule, one of {list(losses)}, got {name!r}"
        )
    return losses[name]
