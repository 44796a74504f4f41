"""The test as a TorchMetrics metric, for streams of any length."""

import contextlib
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor
from torchmetrics import Metric

from ._core.base.checks import check_count, warn
from ._core.base.distributed import Ranks, is_distributed
from ._core.base.limits import check_block
from ._core.base.numerics import full_precision, widen
from ._core.base.seeds import GeneratorLike, Seeds
from ._core.data.arrays import Data
from ._core.data.center import CenterLike, fit_center
from ._core.data.rows import Rows
from ._core.data.validation import require_finite
from ._core.inference.options import FOLD_SIZE, Options
from ._core.inference.result import SymmetryResult
from ._core.inference.stream import KEYS, State, Stream
from ._core.kernel.bandwidth import BandwidthsLike
from ._core.kernel.kernels import KernelLike
from ._core.kernel.symmetries import SymmetryLike
from ._core.old_names import options_of

__all__ = ["StreamingSymmetryTest"]

_FORMAT = 2


class StreamingSymmetryTest(Metric):
    """The block swap test over all rows passed to `update`, in a state of constant size.

    Blocks are consecutive rows of the stream, however it is cut into batches. The level is exact
    for independent rows in any order. ζ̂ is unbiased only if the order is random: in a stream
    sorted by class, it measures the classes one by one.

    A bandwidth rule is applied to the first 512 or so rows. Under `torch.distributed` each rank
    applies it to its own, and `compute` joins the ranks, so all must call it.

    Args:
        block_size: the rows in a block.
        center: `None`, a vector, or "differences", which pairs each row with the next.
        statistic, symmetry, bandwidth, kernel, n_resamples, fold_size, generator: as for
            `symmetry_test`.
        distributed: whether to join the ranks.

    Example:
        >>> metric = StreamingSymmetryTest(generator=0)
        >>> for batch in (torch.randn(2000, 8) + 1).split(100):
        ...     metric.update(batch)
        >>> float(metric.compute()["pvalue"])
        0.001
    """

    is_differentiable = False
    full_state_update = True

    header: Tensor  # the format, the seed, the rank that wrote the state, and the buffer's layout
    seen: Tensor
    pending: Tensor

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
        distributed: bool = True,
        generator: GeneratorLike = None,
    ) -> None:
        # Folds are joined by `result`, which also copes with a rank that saw no rows.
        super().__init__(sync_on_compute=False, compute_with_cache=False)
        self._given = Options.among(locals())
        self._options = Options.of(method="swap", **self._given)
        if self._options.learned or self._options.estimates_center or self._options.elliptical:
            raise ValueError(
                "a stream sees each row once, so it can fit no center, shape or bandwidth: "
                "pass them as values, or use center='differences'"
            )
        self._distributed = distributed
        self._layout = [
            check_count("block_size", block_size, 2),
            fold_size,
            self._options.least_rows,
        ]
        header = torch.tensor([_FORMAT, Seeds.of(generator).root, 0, *self._layout])
        self.add_state("header", header, persistent=True)
        self.add_state("seen", torch.tensor(0), persistent=True)
        for name in KEYS[1:]:
            self.add_state(name, torch.empty(0), persistent=True)

    def update(self, x: Data) -> None:
        """Take in a batch `(n, d)` or one row `(d,)`. A batch that is refused changes nothing."""
        rows = Rows.of(x[None] if getattr(x, "ndim", 2) == 1 else x)
        if rows.batch:
            raise ValueError(f"x must have shape (n, d) or (d,), got {rows.shape}")
        if self.seen and rows.d != self.pending.shape[1]:
            raise ValueError(
                f"x has {rows.d} dimensions, but earlier rows had {self.pending.shape[1]}: "
                "call reset() before starting another stream"
            )
        check_block(self._layout[0], rows.d, "use a smaller block_size")
        fit_center(self._options.center, rows)
        require_finite(rows)
        with self._open(rows.d, rows.dtype, rows.device) as (stream, state):
            for piece in rows.pieces():
                stream.push(state, piece[0])

    def result(self) -> SymmetryResult:
        """The full result for the rows so far. The stream can go on afterwards."""
        with self._open(0, torch.float32, self.seen.device) as (stream, state):
            return stream.result(state, self._ranks())

    def compute(self) -> dict[str, Tensor]:
        """Scalars for logging: "pvalue", and "zeta" and "zscore" at the first bandwidth."""
        result = self.result()
        return {"pvalue": result.pvalue, "zeta": result.zeta[0], "zscore": result.zscore[0]}

    def forward(self, x: Data) -> None:
        """The same as `update`: a batch may be too small to have a test of its own."""
        self.update(x)

    def _ranks(self) -> Ranks:
        return Ranks.of(self._distributed and is_distributed())

    @contextlib.contextmanager
    def _open(
        self, d: int, dtype: torch.dtype, device: torch.device
    ) -> Iterator[tuple[Stream, State]]:
        """The stream and its state, which is made when the first rows show their dimension."""
        _, root, writer, *_ = self.header.tolist()
        stream = Stream(self._options, Seeds(root), self._ranks().rank)
        if self.seen and writer != stream.rank:
            warn(
                f"rank {stream.rank} loaded the state of rank {writer}, whose rows must not count "
                "twice, so it starts empty. Save and load a state on each rank to keep all rows"
            )
            self.seen = torch.zeros_like(self.seen)
        # Ordinary tensors can be updated both inside and outside of inference mode.
        with torch.inference_mode(False), torch.no_grad(), full_precision(device):
            if self.seen:
                held = {name: getattr(self, name) for name in KEYS}
                state = State.of({k: t.clone() if t.is_inference() else t for k, t in held.items()})
            else:
                state = stream.start(d, dtype, device)
            if dtype == torch.float64:
                state = state._replace(pending=state.pending.double(), fold=state.fold.map(widen))
            self.header = self.header.new_tensor([_FORMAT, root, stream.rank, *self._layout])
            for name, tensor in state.tensors().items():
                setattr(self, name, tensor)
            yield stream, state

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in super().__getstate__().items() if name != "_options"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_plan" in state:
            state["_given"] = options_of(state.pop("_plan")) | {"block_size": state["_layout"][0]}
        super().__setstate__(state)
        for name in KEYS:
            if name not in state:
                self.add_state(name, torch.empty(0), persistent=self._persistent["seen"])
        self._options = Options.of(method="swap", **self._given)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        if prefix + "header" in state_dict:
            version, _, _, *layout = state_dict[prefix + "header"].tolist()
            if version > _FORMAT:
                raise ValueError(f"the state has format {version}: upgrade torchsphere to read it")
            if layout != self._layout:
                raise ValueError(
                    f"the state was saved with block_size={layout[0]}, fold_size={layout[1]} and "
                    f"{'' if layout[2] > 2 else 'no '}differences: create the metric with the same"
                )
            if version == 1:
                state_dict.update({prefix + name: torch.empty(0) for name in KEYS[6:]})
            for name in ("header", *KEYS):  # copies, because updates work in place
                state_dict[prefix + name] = state_dict[prefix + name].to(self.device, copy=True)
            self._update_count = int(state_dict[prefix + "seen"] > 0)
        super()._load_from_state_dict(state_dict, prefix, *args)
