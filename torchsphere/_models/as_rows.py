"""One independent row for each sample."""

from torch import Tensor

from .._core.base.checks import check_option
from .._core.base.seeds import GeneratorLike, Seeds, keys_from
from .._core.data.arrays import Data, as_real, as_tensor
from .._core.data.layout import POOLS, check_layout, pool_positions


def as_rows(
    z: Data,
    layout: str,
    *,
    mask: Data | None = None,
    pool: str = "random",
    generator: GeneratorLike = None,
) -> Tensor:
    """Reduce tokens, feature maps or views to rows `(n, d)` that can be tested.

    The positions and views of one sample are not independent, so each sample gives one row. This
    is differentiable, and never waits for the device. A sample that is all padding therefore
    stays, as a zero row, which tests about the origin ignore.

    Args:
        z: a model's output.
        layout: a letter for each axis: `n` the samples, `d` the features, `v` views, and any other
            a position. So "ntd", "tnd", "ndhw" or "nvd". Of views, the first is kept.
        mask: true or 1 at real positions, in the shape of `z` without `d`. Integer labels, with
            −100 at the others, also serve.
        pool: "random" takes one real position, and so tests the law of the positions. "mean",
            "first" and "last" are over the real ones too.
        generator: a `torch.Generator`, a seed, or `None` for the global generator.

    Examples:
        >>> tokens, lengths = torch.randn(8, 20, 64), torch.arange(1, 9)
        >>> as_rows(tokens, "ntd", mask=torch.arange(20) < lengths[:, None]).shape
        torch.Size([8, 64])
    """
    z = as_real(z, "z")
    z = z if isinstance(z, Tensor) else as_tensor(z, "z")
    stream = None if generator is None else Seeds.of(generator).generator("positions", z.device)
    pool = check_option("pool", pool, POOLS)
    return pool_positions(z, check_layout(layout), mask, pool, keys_from(stream)).rows[0]
