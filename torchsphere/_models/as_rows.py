"""One independent row for each sample."""

from torch import Tensor

from .._base.checks import check_option
from .._base.seeds import GeneratorLike, Seeds, keys_from
from .._data.arrays import Data, as_real, as_tensor
from .._data.layout import POOLS, check_layout, pool_positions


def as_rows(
    z: Data,
    layout: str,
    *,
    mask: Data | None = None,
    pool: str = "random",
    generator: GeneratorLike = None,
) -> Tensor:
    """Reduce tokens, feature maps or views to one row for each sample.

    The positions and views of one sample are not independent, so only one row of each can be
    tested. This is differentiable, and causes no host-device synchronization. A sample that is all
    padding therefore stays, as a zero row, which tests about the origin ignore.

    Args:
        z: a model's output.
        layout: a letter for each axis of `z`: `n` the samples, `d` the features, `v` views, and
            any other a position. So "ntd", "tnd", "ndhw", "nhwd" or "nvd". The first view is kept.
        mask: true or 1 at real positions, in the shape of `z` without `d`. For a language model's
            labels, pass `labels != -100`.
        pool: which row to take of the real positions.

            - "random": one of them, which stands for the distribution of the tokens or patches.
            - "mean", "first" or "last": as for a sentence or image embedding.
        generator: a `torch.Generator`, a seed, or `None` for the global generator.

    Returns:
        Rows `(n, d)`, on the device of `z`.

    Raises:
        ValueError: if the layout or the mask does not fit the shape of `z`.

    Examples:
        >>> tokens, lengths = torch.randn(8, 20, 64), torch.arange(1, 9)
        >>> ts.as_rows(tokens, "ntd", mask=torch.arange(20) < lengths[:, None]).shape
        torch.Size([8, 64])
    """
    z = as_real(z, "z")
    z = z if isinstance(z, Tensor) else as_tensor(z, "z")
    stream = None if generator is None else Seeds.of(generator).generator("positions", z.device)
    pool = check_option("pool", pool, POOLS)
    return pool_positions(z, check_layout(layout), mask, pool, keys_from(stream)).rows[0]
