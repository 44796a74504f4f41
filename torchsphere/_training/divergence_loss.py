"""The divergence from the rotated distribution, as a term of the loss."""

import math
from typing import Any, Literal

import torch
import torch.distributed as dist
from torch import Tensor, nn

from .._base.checks import check_flag, check_option, check_positive
from .._base.devices import is_capturing
from .._base.numerics import norm
from .._base.pickling import public
from .._base.warning import warn
from .._compat.pytorch import makes_fake_tensors, metadata_of, under_torch_func
from .._data.arrays import as_tensor
from .batch import scale_gradient
from .density_kernels import DENSITY_KERNELS
from .divergence_objective import DivergenceObjective
from .loss import Loss
from .readings import shown

_NARROWEST, _WIDEST = 0.18, 0.7
_SPEED = 10.0  # log τ over the parameter, so that an ordinary learning rate moves it in time
_DEFAULT_WEIGHT = float("1")  # an object of its own, to tell it from a 1 that the user chose
_UNIT_TOLERANCE, _FAR_FROM_UNIT = 0.005, 1.5  # the first covers bfloat16
_BY_THE_RULE = 0.0  # in a state dict, for `bandwidth=None`


@public()
class DivergenceLoss(Loss):
    """A regularizer that pushes embeddings toward N(0, I), and keeps them from folding.

        D    = meanᵢ log(ε + aᵢ) − log(ε + bᵢ)
        loss = weight · radius² / d · (factor · D + max(⅛, 2 / d) · penalty on the norms)

    aᵢ sums a kernel from row i to the other rows, and bᵢ does the same among randomly
    rotated copies of the rows. D estimates the Kullback–Leibler divergence between the two
    distributions. Its mean is 0 for any spherical distribution, so the loss can dip below zero.

    Add it to the mean squared difference of two views. That shrinks the rows, so their variance
    ends below 1, and further below at a lower weight. The rotations come from the global generator.
    In a single process it causes no host-device synchronization after its first call.

    Args:
        weight: the factor on the whole loss. Beside two views' squared difference start with 1,
            with 0.3 for up to 16 latents, or with 2 for a whole pretrained encoder. Beside an error
            of reconstruction or prediction start with 0.1. Then try a third and three times that.
        kernel: what weighs a row's neighbours. Pass "student" for new work.
            - "gaussian": exp(−q / 2), for the squared distance q in bandwidths. Its bandwidth
              must suit the data. The factor is max(2τ, ⅛), and ε is 0.01.
            - "student": (1 + q)⁻⁶. One bandwidth suits all data. The factor is ⅛, and ε is tiny.
        learnable: let the bandwidth climb D while the encoder descends it. Its gradient is
            reversed, so give `parameters()` to the usual optimizer. It stays between 0.18 and
            0.7, or between those and a start outside them. The Student kernel has no need of it.
        bandwidth: √τ, which is the kernel's σ over the geometric mean of the norms. With
            `learnable=True` it is the start. `None` is d / 45, from 0.22 to 0.7, for the Gaussian
            kernel, and 0.4 for the Student kernel.
        radius: the root mean square that the norms should have.

            - "auto": √d, or unit variance in each coordinate.
            - a number.
            - `None`: no penalty on the norms, for embeddings that are normalised. The rows' own
              mean square then takes the place of radius². If a few rows dwarf the others, it is
              taken with or without them, whichever is nearer to that of normalised rows. So among
              tiny rows, one outlier can set the size of the loss.
        block_size: compare only rows inside random blocks of this size, in time linear in n.
        layout, pool, distributed, equal_batches: as for `SphericalLoss`.

    Attributes:
        last_divergence: D from the latest call with two or more samples, without gradient. Zero
            rows are left out of it, and it is NaN if there were no others.
        last_zeta: ζ̂ from the same sums.
        last_bandwidth: √τ in the latest call.

    Raises:
        ValueError: for an unknown option, or a weight, bandwidth or radius out of range.

    Warns:
        SymmetryWarning: once, if the first call outside compiled code has unit rows at the default
            radius.

    Examples:
        >>> views = torch.randn(2, 256, 32, requires_grad=True)
        >>> regularizer = ts.DivergenceLoss(kernel="student")
        >>> loss = (views[0] - views[1]).square().mean() + regularizer(views)
        >>> loss.backward()

    See Also:
        `local_dimension` shows whether embeddings have folded, and `gaussian_test` with `std=None`
        whether they are Gaussian at their own scale.
    """

    __jit_unused_properties__ = ("bandwidth", "weight")
    _READINGS = ("zeta", "divergence")
    _looked = False
    last_divergence = shown("last_divergence")
    last_bandwidth = shown("last_bandwidth")

    # The state dict holds both, so it gives the same σ whatever the options of the loss it is for.
    start_bandwidth: Tensor
    raw_bandwidth: Tensor

    def __init__(
        self,
        weight: float = _DEFAULT_WEIGHT,
        *,
        kernel: str = "gaussian",
        learnable: bool = False,
        bandwidth: float | None = None,
        radius: float | Literal["auto"] | None = "auto",
        block_size: int | None = None,
        layout: str | None = None,
        pool: str = "random",
        distributed: bool | dist.ProcessGroup = True,
        equal_batches: bool = False,
    ) -> None:
        super().__init__(radius, block_size, layout, pool, distributed, equal_batches)
        self.kernel = kernel
        self.last_divergence = self.last_bandwidth = None
        self._bandwidth = _checked_bandwidth(bandwidth)
        self._register_weight(None if weight is _DEFAULT_WEIGHT else weight)
        self._register("start_bandwidth", learnable=False)
        self._register("raw_bandwidth", learnable=check_flag("learnable", learnable))

    @property
    def bandwidth(self) -> float | None:
        """The option. Assigning to it also forgets what has been learned."""
        return self._bandwidth

    @bandwidth.setter
    def bandwidth(self, value: float | None) -> None:
        self._bandwidth = _checked_bandwidth(value)
        for name in ("start_bandwidth", "raw_bandwidth"):
            getattr(self, name).data.fill_(self._initial()[name])

    def _take_kernel(self, kernel: Any) -> None:
        check_option("kernel", kernel, DENSITY_KERNELS)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__({"kernel": "gaussian"} | state)  # earlier pickles name none

    def _initial(self) -> dict[str, float]:
        start = self._bandwidth or _BY_THE_RULE
        return super()._initial() | {"start_bandwidth": start, "raw_bandwidth": 0.0}

    def _objective(self, d: int, radius: float | None) -> DivergenceObjective:
        log_tau = self._log_tau(d)
        self.last_bandwidth = (log_tau.detach() / 2).exp()
        return DivergenceObjective(
            radius, self.block_size, self._random_order, log_tau, DENSITY_KERNELS[self.kernel]
        )

    def _notice_scale(self, z: Tensor, radius: float | None) -> None:
        """Look once for unit rows at the default radius, unless looking is ruled out."""
        if torch.compiler.is_compiling() or self._looked or self.radius != "auto" or not radius:
            return
        capturing = is_capturing(z.device)
        no_values = z.is_meta or makes_fake_tensors() or under_torch_func()
        if capturing or no_values or torch.jit.is_tracing() or z.shape[1] < 2:  # type: ignore[attr-defined, no-untyped-call]
            return
        self._looked, r = True, norm(z.detach())
        unit = (r - 1).abs() < _UNIT_TOLERANCE
        if radius >= _FAR_FROM_UNIT and (unit | (r == 0)).all() & (unit.sum() > 1):
            self._warn_once(
                f"all embeddings have norm 1, but the default radius is {radius:.3g}, which "
                "normalised rows cannot reach and which the loss is scaled for: pass radius=None"
            )

    def _log_tau(self, d: int) -> Tensor:
        """The parameter moves it from its start, and is reflected at the bounds.

        A clamp or a sigmoid would have no gradient there, and the rule starts wide ones at a bound.
        """
        given = as_tensor(self.start_bandwidth)
        rule = DENSITY_KERNELS[self.kernel].bandwidth(d)
        start = 2 * given.where(given != _BY_THE_RULE, rule).log()
        low = start.clamp(max=2 * math.log(_NARROWEST))
        high = start.clamp(min=2 * math.log(_WIDEST))
        # Adam ignores the size of a gradient. With this factor, SGD moves log τ as if that were
        # the parameter, and the gradient is too small to matter for clipping.
        raw = scale_gradient(as_tensor(self.raw_bandwidth), -1 / _SPEED**2)
        moved = start.add(raw, alpha=_SPEED)
        width = high - low
        phase = (moved - low) % (2 * width)
        return low + phase.where(phase <= width, 2 * width - phase)

    def _save_to_state_dict(self, destination: dict[str, Any], prefix: str, *args: Any) -> None:
        """The kernel is metadata, since sharded checkpoints that lack a key fail to load."""
        super()._save_to_state_dict(destination, prefix, *args)
        metadata_of(destination, prefix)["kernel"] = self.kernel

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        if (stored := args[0].get("kernel", self.kernel)) != self.kernel:
            warn(
                f"the loaded state is of kernel={stored!r}, and brings its weight and bandwidth to "
                f"this loss of kernel={self.kernel!r}. To resume, pass kernel={stored!r}. To "
                "change the kernel, assign the weight and bandwidth=None after loading"
            )
        super()._load_from_state_dict(state_dict, prefix, *args)

    def _on_load(self, name: str, value: Tensor, prefix: str) -> None:
        super()._on_load(name, value, prefix)
        if name != "start_bandwidth" or value == torch.full_like(value, self._initial()[name]):
            return
        loaded = float(value) or None
        if self._bandwidth and not math.isclose(loaded or 0, self._bandwidth, rel_tol=1e-6):
            warn(
                f"the loaded state replaces bandwidth={self._bandwidth:g}. To keep that, assign it "
                "after loading"
            )
        self._bandwidth = loaded

    def extra_repr(self) -> str:
        options = {"block_size": self.block_size, "layout": self.layout}
        return (
            f"weight={self._shown_weight():.3g}, "
            + ("" if self.kernel == "gaussian" else f"kernel={self.kernel!r}, ")
            + f"learnable={isinstance(self.raw_bandwidth, nn.Parameter)}, "
            f"bandwidth={self.bandwidth!r}, radius={self.radius!r}"
        ) + "".join(f", {name}={value!r}" for name, value in options.items() if value)


def _checked_bandwidth(value: Any) -> float | None:
    if value is not None and not 1e-3 <= check_positive("bandwidth", value) <= 1e2:
        raise ValueError(
            f"bandwidth is σ over the typical norm, so {value!r} would see nothing: use 0.2 to 0.7"
        )
    return None if value is None else float(value)
