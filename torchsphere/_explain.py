"""Why is it not spherical?"""

import torch
from torch import Tensor

from ._core.base.limits import MAX_EXPLAINED_ROWS
from ._core.base.numerics import in_units_of
from ._core.base.precision import full_precision
from ._core.base.seeds import GeneratorLike, Seeds
from ._core.base.workspace import fitting
from ._core.data.arrays import Data
from ._core.data.center import CenterLike
from ._core.data.rows import Rows
from ._core.data.sample import permutations
from ._core.data.survey import validate
from ._core.diagnosis.decomposition import Split, split
from ._core.diagnosis.evidence import gather_evidence
from ._core.diagnosis.explanation import Explanation
from ._core.inference.options import Options
from ._core.inference.preparation import fit_options, observations
from ._core.inference.route import Size, choose_route
from ._core.inference.warnings import warn_of_repeats
from ._core.kernel.bandwidth import Bandwidth, BandwidthLike
from ._core.kernel.kernels import KernelLike

_ALL_PAIRS, _BLOCK = 8192, 2048


def explain(
    x: Data,
    *,
    center: CenterLike = None,
    bandwidth: BandwidthLike = "median",
    kernel: KernelLike = "gaussian",
    generator: GeneratorLike = 0,
) -> Explanation:
    """Split ζ into its causes, and find the directions and the rows behind them.

    The parts are the spherical harmonics of degree 1, of degree 2, and of all higher degrees. A
    strong cause also shows in the later parts, so mend the first clear one and look again. Which
    parts stand out is decided by the default `symmetry_test`, allowing for what was fitted away.

    Args:
        x: `(..., n, d)`. Beyond 8,192 rows, each is compared with about 2,048 random others.
        center: as for `symmetry_test`.
        bandwidth, kernel: as for `zeta`. A narrower kernel gives finer structure more weight.
        generator: what pairs the rows for `center="differences"`, and seeds the test.

    Example:
        >>> x = torch.randn(500, 4) * torch.tensor([1.0, 1.0, 3.0, 1.0])
        >>> int(explain(x).axes[0].argmax())
        2
    """
    options = Options.of(center=center, bandwidth=Bandwidth.of(bandwidth), kernel=kernel)
    rows, seeds = Rows.of(x), Seeds.of(generator)
    options, radial = fit_options(options, rows), options.kernel
    if len(options.bandwidth) > 1:
        raise ValueError(
            f"explain takes one bandwidth for each data set, got {len(options.bandwidth)}"
        )
    if rows.n > MAX_EXPLAINED_ROWS:
        raise ValueError(
            f"explain has a limit of {MAX_EXPLAINED_ROWS:,} rows, got {rows.n:,}: use a sample"
        )
    warn_of_repeats(validate(rows).repeats)

    with torch.no_grad(), full_precision(rows.device):
        sample, bank = observations(rows, choose_route(options, Size.of(rows)), seeds)
        z = sample.read(slice(0, sample.n), lambda x: in_units_of(bank.unit, x, rows.dtype))
        blocks = _blocks(sample.n, seeds, rows.device)
        step = fitting(sample.n * len(blocks[0]), rows.device)
        chunks = zip(z.split(step), bank.wide[:, 0].split(step), strict=True)
        splits = [split(z, radial, wide if wide.any() else None, blocks) for z, wide in chunks]
        whole = Split(*map(torch.cat, zip(*splits, strict=True)))
        parts = whole.scores.mean(1)
        zscores = torch.where(whole.noise > 0, parts / whole.noise, 0)
        evidence = gather_evidence(z, zscores, options, len(blocks[0]), seeds)

    def shaped(x: Tensor) -> Tensor:
        x = x.reshape((*rows.batch, *x.shape[1:]))
        return x.to(rows.dtype) if x.is_floating_point() else x

    zeta, scores = parts.sum(-1), sample.by_row(whole.scores.sum(-1))
    fields = (zeta, parts, whole.noise, whole.offset_direction, whole.axes, whole.spread, scores)
    return Explanation(
        *map(shaped, (*fields, bank.unit)), _evidence={k: shaped(v) for k, v in evidence.items()}
    )


def _blocks(n: int, seeds: Seeds, device: torch.device) -> tuple[Tensor, ...]:
    """The numbers of the rows that are compared with each other."""
    if n <= _ALL_PAIRS:
        return (torch.arange(n, device=device),)
    return permutations(1, n, seeds.branch("blocks"), device)[0].long().tensor_split(n // _BLOCK)
