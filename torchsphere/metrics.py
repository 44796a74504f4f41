"""The test as a TorchMetrics metric, for streams of any length."""

import contextlib
import uuid
import zlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Self

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor
from torch.nn import Module
from torchmetrics import Metric

from ._base.checks import check_count
from ._base.distributed import Ranks, check_ranks
from ._base.limits import check_block
from ._base.pickling import plain
from ._base.precision import full_precision
from ._base.seeds import GeneratorLike, Seeds
from ._base.warning import warn
from ._compat.pickles import options_of
from ._compat.torchmetrics import default_states, is_persistent, set_updated
from ._data.arrays import Data
from ._data.center import CenterLike, fit_center
from ._data.groups import refuses_groups
from ._data.rows import Rows
from ._data.survey import require_finite
from ._kernels.bandwidth import BandwidthsLike
from ._kernels.kernels import KernelLike
from ._kernels.symmetries import SymmetryLike
from ._testing.options import FOLD_SIZE, Options, options_among
from ._testing.results.result import SymmetryResult
from ._testing.swap.stream import KEYS, State, Stream

__all__ = ["StreamingSymmetryTest"]

_FORMAT = 2
_FOR_GROUPS = "gather the rows, and call symmetry_test(x, groups=labels)"


class StreamingSymmetryTest(Metric):
    """The swap test over all rows passed to `update`, as a metric whose state has constant size.

    Rows are compared inside blocks of consecutive ones, however the stream is cut into batches.
    The p-value is exact for independent rows in any order. ζ̂ is unbiased only if the order is
    random: in a stream sorted by class, it measures the classes one by one.

    A bandwidth rule is applied to the first 512 or so rows. Under `torch.distributed` each rank
    applies it to its own, and `compute` joins the ranks, so all must call it.

    Args:
        block_size: the number of rows in a block.
        center: `None`, a vector, or "differences", which subtracts each row from the next.
        statistic, symmetry, bandwidth, kernel, n_resamples, fold_size, compile, generator: as for
            `symmetry_test`.
        distributed: `True` or a process group, to join its ranks.

    Raises:
        ValueError: if asked to estimate a center, shape or bandwidth. `update` raises it for NaN,
            infinity or another dimension, and `compute` for too few rows.

    Examples:
        >>> metric = ts.metrics.StreamingSymmetryTest(generator=0)
        >>> for batch in (torch.randn(2000, 8) + 1).split(100):
        ...     metric.update(batch)
        >>> float(metric.compute()["pvalue"])
        0.001
    """

    is_differentiable = False
    full_state_update = True

    # The format, the seed, the rank that wrote the state, the buffer's layout, and a checksum of
    # the options that the sums depend on:
    header: Tensor
    seen: Tensor

    def __init__(
        self,
        block_size: int = 512,
        *,
        statistic: str = "auto",
        symmetry: SymmetryLike = "spherical",
        center: CenterLike = None,
        bandwidth: BandwidthsLike = "multi",
        kernel: KernelLike = "gaussian",
        n_resamples: int = 999,
        fold_size: int = FOLD_SIZE,
        compile: bool = False,
        distributed: bool | dist.ProcessGroup = True,
        generator: GeneratorLike = None,
    ) -> None:
        # Folds are joined by `result`, which also copes with a rank that saw no rows.
        super().__init__(sync_on_compute=False, compute_with_cache=False)
        self._given = {name: plain(value) for name, value in options_among(locals()).items()}
        self._options = Options.of(method="swap", **self._given)
        if self._options.learned or self._options.estimates_center or self._options.elliptical:
            raise ValueError(
                "a stream sees each row once, so it can fit no center, shape or bandwidth: "
                "pass them as values, or use center='differences'"
            )
        self._distributed = check_ranks(distributed)
        self._stream: Stream | None = None
        self._layout = [
            check_count("block_size", block_size, 2),
            int(fold_size),
            self._options.least_rows,
        ]
        self.add_state("header", self._header(Seeds.of(generator).root, 0), persistent=True)
        self.add_state("seen", torch.tensor(0, device="cpu"), persistent=True)
        self._add_missing_states()
        self._hide_from_the_compiler()

    @refuses_groups(_FOR_GROUPS)
    def update(self, x: Data) -> None:
        """Take in a batch `(n, d)` or one row `(d,)`. A batch that is refused changes nothing."""
        rows = Rows.of(
            x[None] if getattr(x, "ndim", 2) == 1 and isinstance(x, Tensor | np.ndarray) else x
        )
        if rows.batch:
            raise ValueError(f"x must have shape (n, d) or (d,), got {rows.shape}: see ts.as_rows")
        with self._open(rows.device) as stream:
            if stream.seen and rows.d != stream.state.pending.shape[1]:
                raise ValueError(
                    f"x has {rows.d} dimensions, but earlier rows had "
                    f"{stream.state.pending.shape[1]}: call reset() before starting another stream"
                )
            check_block(stream.block, rows.d, "use a smaller block_size")
            fit_center(self._options.center, rows)
            if rows.n and self._options.shifts:
                rows = stream.without_zeros(rows)
            else:
                require_finite(rows)
            for piece in rows.pieces():
                stream.push(piece[0])
                vars(self).update(stream.state.tensors())

    def result(self) -> SymmetryResult:
        """The full result for the rows so far. The stream can go on afterwards."""
        device = self.seen.device if self.device.type in ("cpu", "meta") else self.device
        with self._open(device) as stream:
            return stream.result(Ranks.if_running(self._distributed, stream.state.pending), device)

    def compute(self) -> dict[str, Tensor]:
        """Scalars for `log_dict`: "pvalue", and "zeta" and "zscore" at the first bandwidth."""
        result = self.result()
        return {"pvalue": result.pvalue, "zeta": result.zeta[0], "zscore": result.zscore[0]}

    @torch.jit.unused
    @refuses_groups(_FOR_GROUPS)
    def forward(self, x: Data) -> None:
        """The same as `update`: a batch may be too small to have a test of its own."""
        self.update(x)

    def reset(self) -> None:
        """Forget all rows."""
        super().reset()
        self._stream = None

    @contextlib.contextmanager
    def _open(self, device: torch.device) -> Iterator[Stream]:
        """The stream, which works on the metric's states in place."""
        # Ordinary tensors can be updated both inside and outside of inference mode.
        with torch.inference_mode(False), torch.no_grad(), full_precision(device):
            rank = Ranks.if_running(self._distributed).rank
            if (
                self._stream is None
                or self._stream.rank != rank
                or self._stream.state.seen is not self.seen
            ):
                self._stream = self._resume(rank)
            yield self._stream

    def _resume(self, rank: int) -> Stream:
        (_, root, writer, *_), state = self.header.tolist(), None
        if self.seen and writer != rank:
            warn(
                f"rank {rank} loaded the state of rank {writer}, whose rows must not count "
                "twice, so it starts empty. Save and load a state on each rank to keep all rows"
            )
        elif self.seen:
            state = State.of({name: getattr(self, name).clone() for name in KEYS})
        stream = Stream(self._options, Seeds(root), rank, state)
        self.header = self._header(root, rank)
        vars(self).update(stream.state.tensors() if state else {"seen": stream.state.seen})
        return stream

    def _header(self, root: int, rank: int) -> Tensor:
        kernel = self._given["kernel"]
        names = f"{self._options.symmetry.name} {kernel if isinstance(kernel, str) else 'custom'}"
        return torch.tensor(
            [_FORMAT, root, rank, *self._layout, zlib.crc32(names.encode())], device="cpu"
        )

    def _hide_from_the_compiler(self) -> None:
        """The stream counts on the host, so a compiled step would be traced anew for each batch."""
        for name in ("update", "compute"):  # with the wrappers of `Metric`, which count too
            vars(self)[name] = torch.compiler.disable(vars(self)[name])

    def _add_missing_states(self) -> None:
        for name in KEYS:
            if name not in default_states(self):
                empty = torch.empty(0, dtype=torch.float32, device="cpu")
                self.add_state(name, empty, persistent=is_persistent(self, "seen"))
        # `MetricCollection` updates only one of the metrics whose states are equal.
        self.add_state("_identity", torch.tensor(list(uuid.uuid4().bytes), device="cpu"))

    def _apply(self, fn: Callable[[Tensor], Tensor], exclude_state: Sequence[str] = "") -> Self:
        """Follow a change of device, but no cast: sums in half precision would be useless."""
        before = self.device
        super()._apply(fn, exclude_state=list(default_states(self)))
        if self.device.type != "meta" and self.device != before:
            vars(self).update({name: getattr(self, name).to(self.device) for name in KEYS})
        return self

    def state_dict(self, *args: Any, **options: Any) -> dict[str, Any]:  # type: ignore[override]
        """The state, unless the stream was built on the meta device and is still empty.

        `from_pretrained` can fill only parameters and buffers of a known shape. This way it
        passes the stream over.
        """
        unused = self.device.type == "meta" and not self.seen
        return (Module.state_dict if unused else Metric.state_dict)(self, *args, **options)

    def __getstate__(self) -> dict[str, Any]:
        return {k: v for k, v in super().__getstate__().items() if k not in ("_options", "_stream")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_plan" in state:
            state["_given"] = options_of(state.pop("_plan")) | {"block_size": state["_layout"][0]}
        super().__setstate__(state)
        self._options, self._stream = Options.of(method="swap", **self._given), None
        self._add_missing_states()
        self._hide_from_the_compiler()

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        if prefix + "header" in state_dict:
            version, _, _, *layout = state_dict[prefix + "header"].tolist()
            if version > _FORMAT:
                raise ValueError(f"the state has format {version}: upgrade torchsphere to read it")
            if layout[:3] != self._layout:
                raise ValueError(
                    f"the state was saved with block_size={layout[0]}, fold_size={layout[1]} and "
                    f"{'' if layout[2] > 2 else 'no '}differences: create the metric with the same"
                )
            if version == 1:
                state_dict.update({prefix + name: default_states(self)[name] for name in KEYS[6:]})
            elif layout[3] != self._header(0, 0)[-1] and state_dict[prefix + "seen"]:
                raise ValueError(
                    "the state is of another symmetry or kernel: create the metric with the same"
                )
            device = "cpu" if self.device.type == "meta" else self.device
            for name in ("header", *KEYS):  # copies, because updates work in place
                state_dict[prefix + name] = state_dict[prefix + name].to(device, copy=True)
            set_updated(self, bool(state_dict[prefix + "seen"]))
        super()._load_from_state_dict(state_dict, prefix, *args)
