"""A model's layers as rows."""

import contextlib
import functools
import itertools
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, Literal, TypedDict, Unpack, overload

import torch
from torch import Tensor, nn
from torch.utils.data import RandomSampler, SubsetRandomSampler, WeightedRandomSampler

from .._base.checks import check_count, check_flag
from .._base.limits import MAX_COLLECTED_NUMBERS
from .._base.seeds import GeneratorLike, Seeds
from .._base.text import some
from .._base.warning import warn
from .._compat.pytorch import compiler_is_loaded
from .._data.layout import likely_layouts
from .calls import NAME_THE_ENTRIES, Call, evaluating, on_device_of, plan_call
from .masks import Mask, has_targets
from .modules import channels_of, matching, names_of_runs, stacks_of
from .outputs import Field, check_field, pick
from .shapes import Labelled, Origin, Shaper

_DEFAULT_SAMPLES = 2048
_RANDOM_SAMPLERS = (RandomSampler, SubsetRandomSampler, WeightedRandomSampler)


class _Options(TypedDict, total=False):
    field: Field
    layout: str | None
    mask: Mask | None
    pool: str
    max_samples: int | None
    generator: GeneratorLike


@overload
def collect(
    model: nn.Module,
    batches: Iterable[object],
    modules: str | Sequence[str] | None = None,
    *,
    return_groups: Literal[False] = False,
    **options: Unpack[_Options],
) -> dict[str, Tensor]: ...


@overload
def collect(
    model: nn.Module,
    batches: Iterable[object],
    modules: str | Sequence[str] | None = None,
    *,
    return_groups: Literal[True],
    **options: Unpack[_Options],
) -> tuple[dict[str, Tensor], dict[str, Tensor]]: ...


def collect(
    model: nn.Module,
    batches: Iterable[object],
    modules: str | Sequence[str] | None = None,
    *,
    field: Field = None,
    layout: str | None = None,
    mask: Mask | None = None,
    pool: str = "random",
    max_samples: int | None = None,
    generator: GeneratorLike = 0,
    return_groups: bool = False,
) -> dict[str, Tensor] | tuple[dict[str, Tensor], dict[str, Tensor]]:
    """Run a model, and return each layer's embeddings: a row for each sample, or all its tokens.

    The model runs in eval mode without gradients, and is left as it was.

    Args:
        model: any module. The batches are moved to its device.
        batches: an iterable of batches, such as a `DataLoader`.

            - a tensor `x` becomes `model(x)`.
            - a mapping becomes `model(**batch)`, less the keys that the model does not take.
            - a tuple `(x, labels)` becomes `model(x)`, and `(ids, mask, labels)` becomes
              `model(ids, mask)`. Where that is a guess, there is a warning. Then name the entries:
              `({"input_ids": i, "attention_mask": m} for i, m, _ in loader)`.
        modules: names or glob patterns such as "encoder.layer.*", as `named_modules` gives them,
            where "" is the model. `None` takes the blocks of its main stacks.
        field: the entry to take of an output that is a mapping or a list, such as
            "last_hidden_state". Of a tuple it is the first by default.
        layout: as for `as_rows`, such as "ntd" for tokens or "ndhw" for feature maps. Outputs that
            are `(n, d)` already need none.
        mask: what marks the real positions.

            - `None`: the batch's "attention_mask", or for a decoder that has a target of its own
              "decoder_attention_mask" or `labels != -100`. Where that may be wrong, it warns.
            - a key of the batch, or a position in it.
            - a function of the batch, which may return `None` for no mask.
        pool: as for `as_rows`. "random" takes the same position in all layers of one shape.
            "all" takes every real position of every view, and needs `return_groups=True`. It keeps
            at most 2³⁰ numbers over all layers, which is 4 GiB in float32.
        max_samples: stop after so many samples. `None` stops after 2,048, with a warning if that
            cuts batches that are not known to be shuffled.
        generator: what picks the positions.
        return_groups: also return the number of each row's sample, counted across the batches.

    Returns:
        Rows `(n, d)` by the module's name, on the CPU and in the order of the batches. With
        `return_groups`, a pair of those and of the groups `(n,)` by the same names, which are ready
        for `compare(rows, groups=groups)`.

    Raises:
        ValueError: if a module is unknown or never called, or if the layout or the mask does not
            fit its output. The message names the module and the remedy. Also if `pool="all"` would
            keep too many numbers.

    Warns:
        SymmetryWarning: if a layer's rows are not one for each sample, if a module ran several
            times in a call, or if a stack was left out.

    Examples:
        >>> model = torch.nn.Sequential(torch.nn.Linear(4, 8), torch.nn.ReLU())
        >>> layers = ts.collect(model, torch.randn(100, 4).split(32))
        >>> {name: tuple(rows.shape) for name, rows in layers.items()}
        {'0': (100, 8), '1': (100, 8)}

    See Also:
        `compare`, `explain` and `whitening` take these rows.
    """
    if not isinstance(model, nn.Module):
        raise TypeError(f"model must be a torch.nn.Module, got {type(model).__name__}")
    if isinstance(batches, Tensor | Mapping):
        raise TypeError("batches must be an iterable of batches: pass [batch], or x.split(64)")
    layers, optional = stacks_of(model) if modules is None else (matching(model, modules), set())
    shaper, seeds = Shaper(layout, mask, pool, strict=True), Seeds.of(generator)
    check_field(field)
    if not check_flag("return_groups", return_groups) and pool == "all":
        raise ValueError(
            "the positions of one sample depend on each other, and tests and scores are wrong "
            "without their labels: with pool='all', pass return_groups=True"
        )
    limit = _DEFAULT_SAMPLES if max_samples is None else check_count("max_samples", max_samples)
    encoder_decoder = getattr(getattr(model, "config", None), "is_encoder_decoder", False)
    taps = [_Tap(name, names_of_runs(model, name), name in optional) for name in layers]
    channels = {name: channels_of(layer) for name, layer in layers.items()}
    origin, step, samples = Origin(None, {}, "", False), 0, 0

    def keep(tap: _Tap, module: nn.Module, inputs: Any, output: Any) -> None:
        def rows() -> Labelled | None:
            z = pick(output, field, "the module")
            if _has_channels_first(z, channels[tap.name], layout):
                if tap.name in optional:  # a stem, as that of a speech model
                    return None
                _warn_of_channels(tap.name, z, channels[tap.name], str(layout), first=step == 0)
            generator = seeds.generator("positions", z.device, step)
            return shaper.labelled_rows(z, origin._replace(module=tap.name), generator)

        tap.take(rows)

    with contextlib.ExitStack() as undo, evaluating(model):
        if compiler_is_loaded():  # compiled code would not see the hooks
            undo.enter_context(torch.compiler.set_stance("force_eager"))
        for tap in taps:
            undo.enter_context(layers[tap.name].register_forward_hook(functools.partial(keep, tap)))
        for step, given in enumerate(batches):
            batch = on_device_of(model, given)
            call = plan_call(model, batch, mask if isinstance(mask, int) else None)
            origin = Origin(batch, call.named, "", has_targets(call.named, encoder_decoder), field)
            _run(model, call, first=step == 0)
            samples += min(filter(None, [tap.end_batch() for tap in taps]), default=0)
            if pool == "all":
                _check_memory(taps, min(samples, limit))
            if samples >= limit:
                break
    if not samples:
        raise ValueError("batches gave no sample: a generator can be used only once")

    _warn_of_taps(taps)
    finished = samples < limit or (samples == limit and step + 1 == _length(batches))
    if max_samples is None and not finished and not _is_shuffled(batches):
        warn(
            f"collect took only the first {limit:,} samples, and the batches may not be shuffled. "
            "If they are sorted, as by class, those misrepresent the rest: shuffle them, or pass "
            "max_samples"
        )
    joined = {tap.name: tap.first_samples(limit) for tap in taps if tap.parts}
    rows = {name: x.rows for name, x in joined.items()}
    return (rows, {name: x.groups for name, x in joined.items()}) if return_groups else rows


class _Tap:
    """The rows of one layer, batch by batch.

    Args:
        aliases: the module's names, if a list holds it several times. Each stands for one run.
        optional: whether the layer is left out, and no error, if it gives no rows.
    """

    def __init__(self, name: str, aliases: list[str], optional: bool) -> None:
        self.name, self._aliases, self._optional = name, aliases, optional
        self.parts: list[Labelled] = []
        self.numbers = 0  # in the parts
        self.unexpected_runs, self.failure = 0, ""
        self._runs, self._passed_over = 0, False
        self._first: Labelled | None = None
        self._wanted: Labelled | None = None

    def take(self, rows: Callable[[], Labelled | None]) -> None:
        """Called at each run of the module. `None` leaves the layer out without a word."""
        is_first, is_wanted = self._runs == 0, self._runs == self._aliases.index(self.name)
        self._runs += 1
        if self.failure or not (is_first or is_wanted):
            return
        try:
            if (kept := rows()) is None:
                self._passed_over = True
                return
            # A later layer may work in place.
            kept = kept._replace(rows=kept.rows.to("cpu", copy=True))
            if self.parts and (d := kept.rows.shape[1]) != (before := self.parts[0].rows.shape[1]):
                raise ValueError(
                    f"its width changed from {before} to {d} between batches, so the layout's d is "
                    "not on the axis of its features"
                )
        except (TypeError, ValueError) as error:
            if not self._optional:
                raise type(error)(f"module {self.name!r}: {error}") from None
            self.failure = str(error)
        else:
            self._first = kept if is_first else self._first
            self._wanted = kept if is_wanted else self._wanted

    def end_batch(self) -> int:
        """Store the batch's rows, and count its samples."""
        runs, self._runs = self._runs, 0
        if not runs and not self._optional:
            raise ValueError(
                f"the model did not call {self.name!r}: name modules that it calls, and for those "
                f"in a list, '{self.name}.*'"
            )
        self.failure = self.failure or ("" if runs else "the model did not call it")
        rows = self._wanted if runs == len(self._aliases) else self._first
        if self.failure or self._passed_over or rows is None:
            self.parts, self.numbers = [], 0
            return 0
        if runs not in (1, len(self._aliases)):
            self.unexpected_runs = runs
        self.parts.append(rows)
        self.numbers += rows.rows.numel()
        return rows.samples

    def first_samples(self, count: int) -> Labelled:
        """Their rows, with the samples numbered across the batches. The parts are let go."""
        parts, self.parts = self.parts, []
        starts = itertools.accumulate((part.samples for part in parts), initial=0)
        groups = torch.cat(
            [part.groups + start for part, start in zip(parts, starts, strict=False)]
        )
        kept = int((groups < count).sum())
        return Labelled(torch.cat([part.rows for part in parts])[:kept], groups[:kept], count)


def _check_memory(taps: list[_Tap], samples: int) -> None:
    if (numbers := sum(tap.numbers for tap in taps)) > MAX_COLLECTED_NUMBERS:
        raise ValueError(
            f"pool='all' has reached {numbers:,} numbers after {samples:,} samples, above the "
            f"limit of {MAX_COLLECTED_NUMBERS:,}: pass a smaller max_samples, or name fewer modules"
        )


def _has_channels_first(z: Tensor, channels: set[int], layout: str | None) -> bool:
    """Whether this is a convolution's output as it comes, and the layout says otherwise."""
    if layout is None or z.is_nested or z.ndim != len(layout) or z.ndim < 3:
        return False
    return z.shape[1] in channels and layout[1] != "d"


def _warn_of_channels(name: str, z: Tensor, channels: set[int], layout: str, first: bool) -> None:
    if first and z.shape[layout.index("d")] not in channels:
        warn(
            f"{name!r} is a convolution with {z.shape[1]} channels, but layout {layout!r} takes "
            f"another axis for its features: use {likely_layouts(z.shape, besides=layout)}"
        )


def _run(model: nn.Module, call: Call, *, first: bool) -> None:
    if call.guess and first:
        warn(f"in a batch that is a tuple, {call.guess}. {NAME_THE_ENTRIES}")
    try:
        model(*call.args, **call.kwargs)
    except torch.OutOfMemoryError:
        raise
    except Exception as error:
        if not call.guess:
            raise
        raise ValueError(
            f"the model failed on a tuple in which {call.guess} ({error}). {NAME_THE_ENTRIES}"
        ) from error


def _warn_of_taps(taps: list[_Tap]) -> None:
    if failed := [tap for tap in taps if tap.failure]:
        warn(
            f"collect left out {some([repr(tap.name) for tap in failed], 3)}, and can take them "
            f"in a call with modules=. For the first, the reason is that {failed[0].failure}"
        )
    if repeated := [tap for tap in taps if tap.unexpected_runs]:
        warn(
            f"{some([repr(tap.name) for tap in repeated], 3)} ran {repeated[0].unexpected_runs} "
            "times in a call, and the rows are from the first run only. For a later one, collect "
            "a module that runs once, or modules='' with a field such as 'hidden_states.-1'"
        )


def _length(batches: Iterable[Any]) -> int | None:
    try:
        return len(batches)  # type: ignore[arg-type]
    except TypeError:
        return None


def _is_shuffled(batches: object) -> bool:
    """Whether these are from a `DataLoader` whose sampler is known to shuffle."""
    for source in (batches, getattr(batches, "batch_sampler", None)):
        sampler = getattr(source, "sampler", None)
        if isinstance(sampler, _RANDOM_SAMPLERS) or getattr(sampler, "shuffle", False) is True:
            return True
    return False
