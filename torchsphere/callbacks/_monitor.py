"""The callback that tests embeddings while a model trains."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.strategies import ModelParallelStrategy
from lightning.pytorch.utilities import rank_zero_info
from torch import Tensor

from .._base.checks import check_count, check_option, require
from .._base.distributed import Ranks, RanksLike
from .._base.numerics import accumulation_dtype
from .._base.pickling import plain, public
from .._base.seeds import Seeds
from .._base.warning import warn
from .._compat.pickles import monitor_arguments
from .._compat.pytorch import make_compiled_code_see_hooks
from .._data.layout import sample_moments
from .._models.masks import Mask, has_targets
from .._models.shapes import Origin, Shaper
from .._testing.options import GaussianHypothesis
from ._fallback import Fallback
from ._figure import log_figure
from ._labels import BatchLabels
from ._loaders import loaders, not_repeated
from ._source import Extract, Source
from ._steps import StepCounter, logged_step
from ._watch import Settings, Watch

_DERIVED: tuple[str, ...] = ("_source", "_shaper", "_settings", "_seeds", "_watches", "_steps")
_DERIVED += ("_earlier", "_fallback", "_labels")


@public("torchsphere.callbacks")
class SymmetryMonitor(Callback):
    """Test a uniform sample of the embeddings, each epoch or every few steps, and log the result.

    It logs `{stage}/{name}_` followed by `zeta`, `zscore` (both at the first bandwidth), `pvalue`,
    `effective_rank`, `radius_spread`, `mean_cosine`, `effective_dimension`, `local_dimension` and
    `local_dimension_spherical`, and with several dataloaders `/dataloader_idx_{i}`. Do not choose
    checkpoints by `zeta` or `pvalue`: embeddings that are all zero score best on both.

    If the layout has positions or views it also logs `within_share`: the mean squared distance
    between two real positions of one sample, over that between two of different samples. It is 1
    for independent positions, and 0 when each sample is one point, which no other figure shows.
    With views and any `pool` but "random", it compares a sample's pooled views.

    The sample spans all data-parallel ranks, and all log the same values. Training is not changed
    in any bit, and no value of the embeddings makes the monitor raise: it warns, and logs NaN. If
    the device runs out of memory, it warns once and goes on with the CPU.

    Args:
        key: take the embeddings from this key of the dict that the step returns,
        module: or from the first output in each step of the submodule with this name,
        extract: or from a function `(model, batch, outputs)`, run in eval mode without gradients.
        field: if that is a mapping or a list, the entry to take, such as "last_hidden_state" or
            "hidden_states.-1".
        layout, pool: as for `as_rows`. "vnd" also reads views that `torch.cat` has joined.
        mask: the key of the batch that marks the real positions, or a function of the batch.
        groups: the same for labels as `symmetry_test` takes them, if samples depend on each other,
            as overlapping clips of one video do. A label must mean the same in all batches and
            ranks. The number of groups in the sample is logged as `groups`.
        name: the stem of the logged names. Several monitors need different ones.
        stages: any of "val", "train" and "test".
        every_n_steps: read the training stage after every so many optimizer steps, on the rows
            since the last reading, and not at the end of an epoch. It adds "train" to the stages.
            If those steps span several epochs, the rows are from the one that gave the most.
        max_samples: the size of the sample.
        whole_epoch: test every row, with `StreamingSymmetryTest`. The loader should shuffle.
        explain: also log the parts `offset`, `spread` and `finer`.
        plot: also log a figure, to the loggers that take one.
        gaussian, std: also run `gaussian_test` on the sample, and log `gaussian_pvalue` and
            `fitted_std`.
        seed: with the global step, it fixes the sample and the test.
        options: passed to `symmetry_test`, such as `center="differences"`.

    Raises:
        ValueError: unless exactly one of `key`, `module` and `extract` is given, or during a run
            if that source gives no embeddings, or they do not fit the layout or the options.

    Warns:
        SymmetryWarning: if the embeddings have collapsed to one point, or if a fit gave no reading.

    Examples:
        >>> monitor = ts.callbacks.SymmetryMonitor(module="encoder", layout="ntd", pool="mean")
        >>> callbacks = [monitor]  # for the Trainer
    """

    def __init__(
        self,
        key: str | None = None,
        *,
        module: str | None = None,
        extract: Extract | None = None,
        field: str | int | None = None,
        layout: str | None = None,
        mask: Mask | None = None,
        groups: Mask | None = None,
        pool: str = "random",
        name: str = "sphere",
        stages: Sequence[str] = ("val",),
        max_samples: int = 2048,
        whole_epoch: bool = False,
        explain: bool = False,
        plot: bool = False,
        gaussian: bool = False,
        std: float | None = 1.0,
        seed: int = 0,
        every_n_steps: int | None = None,
        **options: object,
    ) -> None:
        arguments = {k: v for k, v in locals().items() if k not in ("self", "options", "__class__")}
        self._arguments = {k: plain(v) for k, v in (arguments | options).items()}
        self.name = str(name)
        self._fallback = Fallback()
        self._source = Source(key, module, extract, plain(field), self._fallback)
        self._shaper = Shaper(layout, plain(mask), pool)
        self._labels = None if groups is None else BatchLabels(plain(groups))
        stages = [stages] if isinstance(stages, str) else stages
        self._stages = [check_option("stage", stage, ("val", "train", "test")) for stage in stages]
        check_count("the number of stages", len(self._stages))
        self._every = None if every_n_steps is None else check_count("every_n_steps", every_n_steps)
        self._stages += ["train"] * bool(self._every and "train" not in self._stages)
        self._has_read, self._step = False, 0
        self._steps: StepCounter | None = None
        self._earlier: dict[int, Watch] | None = None  # of the training epoch before this one
        check_count("max_samples", max_samples, 2)
        if std != 1 and not gaussian:
            raise ValueError("std applies to gaussian=True")
        hypothesis = GaussianHypothesis(plain(std)) if gaussian else None
        self._settings = Settings(
            max_samples, whole_epoch, explain, options, hypothesis, layout or "", groups is not None
        )
        self._plot, self._root_seed = bool(plot), Seeds.of(check_count("seed", seed, 0, 2**64)).root
        self._watches: dict[str, dict[int, Watch]] = {}
        if plot:
            require("matplotlib", "plot")

    def __getstate__(self) -> dict[str, Any]:
        """The arguments, and what others have attached. An epoch's sample is not kept."""
        return {k: v for k, v in vars(self).items() if k not in _DERIVED}

    def __setstate__(self, state: dict[str, Any]) -> None:
        SymmetryMonitor.__init__(self, **state.get("_arguments") or monitor_arguments(state))
        if "_seeds" in state:
            self._root_seed = state["_seeds"].root
        vars(self).update({k: v for k, v in state.items() if k not in _DERIVED})

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        self._watches, self._earlier, self._fallback.on_host = {}, None, False
        if self._source.module is not None:
            make_compiled_code_see_hooks()
        for other in getattr(trainer, "callbacks", []):
            rival = isinstance(other, SymmetryMonitor) and other is not self
            if rival and other.name == self.name and set(other._stages) & set(self._stages):
                raise ValueError(
                    f"two monitors would log under the name {self.name!r}: give each its own name="
                )

    # A subclass may replace any of these hooks, so none relies on another having run.

    def on_exception(self, trainer: Trainer, pl_module: LightningModule, exception: Any) -> None:
        self._source.close()
        self._counter(trainer).stop_listening()

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._steps, self._has_read = None, False

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._source.close()
        self._counter(trainer).stop_listening()
        if self._has_read or self._stages == ["test"]:
            return
        why = f"training took fewer than every_n_steps={self._every} steps: lower that"
        if not self._every:
            why = (
                "no validation ran: let one run, or watch the training with stages=['train'], "
                "or with every_n_steps= in a long run"
            )
        # A model that can validate may do so after the fit, or in a longer one.
        can_validate = type(pl_module).validation_step is not LightningModule.validation_step
        say = rank_zero_info if can_validate and not self._every else warn
        say(f"the monitor {self.name!r} gave no reading in this fit, since {why}")

    def on_train_batch_start(self, trainer: Trainer, model: LightningModule, *step: Any) -> None:
        if self._every:
            self._step = self._counter(trainer).begin_batch()
        self._begin("train", trainer, model, *step[:1])

    def on_validation_batch_start(
        self, trainer: Trainer, model: LightningModule, *step: Any
    ) -> None:
        self._begin("val", trainer, model, *step[:1])

    def on_test_batch_start(self, trainer: Trainer, model: LightningModule, *step: Any) -> None:
        self._begin("test", trainer, model, *step[:1])

    def on_train_batch_end(self, trainer: Trainer, model: LightningModule, *step: Any) -> None:
        self._collect("train", trainer, model, *step)
        if self._every:
            done = self._counter(trainer).end_batch()
            if done // self._every > self._step // self._every:
                self._report("train", trainer, model)

    def on_validation_batch_end(self, trainer: Trainer, model: LightningModule, *step: Any) -> None:
        self._collect("val", trainer, model, *step)

    def on_test_batch_end(self, trainer: Trainer, model: LightningModule, *step: Any) -> None:
        self._collect("test", trainer, model, *step)

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._source.close()  # a batch that the model refuses begins, and never ends
        if self._every:
            self._keep_one_epoch()
            self._earlier = self._watches.pop("train", None)
        else:
            self._report("train", trainer, pl_module)

    def on_validation_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._report("val", trainer, pl_module)

    def on_test_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._report("test", trainer, pl_module)

    def _counter(self, trainer: Trainer) -> StepCounter:
        if self._steps is None or self._steps.trainer is not trainer:
            self._steps = StepCounter(trainer)
        return self._steps

    def _keep_one_epoch(self) -> None:
        """Each epoch shows the same samples again, so a reading takes the one that gave most."""
        earlier, self._earlier = self._earlier, None
        now = self._watches.get("train", {})
        if earlier is not None and _batches(earlier) > _batches(now):
            self._watches["train"] = earlier

    def _active(self, stage: str, trainer: Trainer) -> bool:
        return stage in self._stages and not trainer.sanity_checking

    def _begin(
        self, stage: str, trainer: Trainer, model: LightningModule, batch: Any = None
    ) -> None:
        self._source.close()
        if stage in self._stages and (self._labels or not trainer.sanity_checking):
            self._source.begin(model)
            if self._labels:
                self._labels.before_the_step(stage, batch)

    def _collect(
        self,
        stage: str,
        trainer: Trainer,
        model: LightningModule,
        outputs: Any,
        batch: Any,
        batch_idx: int,
        index: int = 0,
    ) -> None:
        if not self._active(stage, trainer):
            if stage in self._stages and self._labels:
                self._check_early(self._labels, model, outputs, batch)
            return
        self._watches.setdefault(stage, {})  # marks that the stage has had a batch
        if (z := self._source.end(model, batch, outputs)) is None:
            return
        watch, known = self._watch(stage, index, trainer), loaders(trainer, stage)
        z, real, moments = self._fallback.run(self._rows_of, z, batch, watch.generator)
        count = not_repeated(len(z), known[index], batch_idx) if index < len(known) else len(z)
        labels = self._labels.of_rows(len(z), stage, batch)[:count] if self._labels else None
        watch.add(z[:count], None if real is None else real[:count], labels)
        if moments:
            self._fallback.run(watch.within.add, *(x[:count] for x in moments))

    def _rows_of(
        self, z: Tensor, batch: Any, generator: Callable[[torch.device], torch.Generator]
    ) -> tuple[Tensor, Tensor | None, tuple[Tensor, ...]]:
        """One row for each sample, which are real, and any moments of the samples' positions."""
        named = batch if isinstance(batch, Mapping) else {}
        origin = Origin(batch, named, self._source.module or "", has_targets(named))
        unpooled: list[tuple[Tensor, str, Tensor | None]] = []
        rows, real = self._shaper.rows(z, origin, generator(z.device), unpooled.append)
        has_positions = unpooled and self._settings.has_positions
        return rows, real, sample_moments(*unpooled[0]) if has_positions else ()

    def _check_early(
        self, labels: BatchLabels, model: LightningModule, outputs: Any, batch: Any
    ) -> None:
        """In the sanity check, so that labels that cannot work do not cost an epoch."""
        try:
            if (z := self._source.end(model, batch, outputs)) is None:
                return
        except ValueError:  # a step may skip work in the sanity check
            return
        positions = functools.partial(Seeds(self._root_seed).generator, "positions")
        rows, *_ = self._fallback.run(self._rows_of, z, batch, positions)
        labels.of_rows(len(rows), "val", batch)

    def _watch(self, stage: str, index: int, trainer: Trainer) -> Watch:
        watches = self._watches.setdefault(stage, {})
        if index not in watches:
            seeds = Seeds(self._root_seed).branch(stage, index, trainer.global_step)
            watches[index] = Watch(self._settings, seeds, _ranks(trainer), self._fallback)
        return watches[index]

    def _report(self, stage: str, trainer: Trainer, model: LightningModule) -> None:
        if not self._active(stage, trainer):
            return
        if stage == "train":
            self._keep_one_epoch()
        # A rank that got no batch must still take part for every loader that another rank saw.
        peers = _ranks(trainer).gather((stage in self._watches, [*self._watches.get(stage, ())]))
        indices = sorted({index for _, seen in peers for index in seen})
        by_steps, self._has_read = stage == "train" and bool(self._every), True
        span = "span of every_n_steps" if by_steps else f"{stage} epoch"
        if not indices and any(stepped for stepped, _ in peers):
            raise ValueError(
                f"{self._source} gave no embeddings in a whole {span}: the step must return "
                "a dict with that key, or call that submodule"
            )
        batches = trainer.num_test_batches if stage == "test" else trainer.num_val_batches
        several = stage != "train" and len(batches) > 1
        stem, step = f"{stage}/{self.name}", logged_step(trainer)
        for index in indices:
            suffix = f"/dataloader_idx_{index}" if several else ""
            label = f"{stem}{suffix} ({self._source})"
            reading = self._watch(stage, index, trainer).read(label, model.device)
            scalars = {f"{stem}_{name}{suffix}": x for name, x in reading.scalars.items()}
            _log(model, scalars, by_steps)
            # Lightning would pass them on only at multiples of its `log_every_n_steps`.
            for logger in trainer.loggers if by_steps else ():
                logger.log_metrics(scalars, step=step)
            if self._plot and trainer.is_global_zero:
                at = trainer.global_step if model.automatic_optimization else step
                log_figure(trainer.loggers, stem + suffix, reading, at)
        self._watches.pop(stage, None)


def _batches(watches: dict[int, Watch]) -> int:
    return sum(watch.batches for watch in watches.values())


def _log(model: LightningModule, scalars: dict[str, float], by_steps: bool) -> None:
    """The ranks agree already. Syncing tells Lightning so, and a maximum cannot round."""
    for name, value in scalars.items():
        model.log(
            name,
            torch.tensor(value, dtype=accumulation_dtype(model.device), device=model.device),
            logger=False if by_steps else None,
            sync_dist=True,
            reduce_fx="max",
            add_dataloader_idx=False,
        )


def _ranks(trainer: Trainer) -> Ranks:
    """The data-parallel ones. Under tensor parallelism, several ranks hold the same batch."""
    group: RanksLike = trainer.world_size > 1
    if group and isinstance(trainer.strategy, ModelParallelStrategy):
        group = trainer.strategy.device_mesh["data_parallel"].get_group()
    return Ranks.if_running(group, trainer.lightning_module)
