"""The linear remedy."""

from dataclasses import replace
from typing import Literal

import torch
from torch import Tensor, nn

from .._base.checks import check_count, check_option, check_positive
from .._base.limits import check_shape
from .._base.precision import full_precision
from .._compat.transformers import INITIALISED
from .._data.arrays import Data
from .._data.groups import Labels, checked_labels, numbered
from .._data.rows import Rows
from .._data.survey import survey, without_zeros
from .covariance import spectrum
from .scores import FEWEST_ROWS, find_dominant_rows

BASES = ("principal", "original")


def whitening(
    x: Data,
    *,
    classes: Labels | None = None,
    strength: float = 1.0,
    basis: str = "principal",
    drop: int = 0,
    shrinkage: float | Literal["auto"] = "auto",
) -> nn.Linear:
    """Fit a frozen linear layer that centers embeddings like these, and equalizes their variances.

    At full strength each principal component has a variance of about 1 on new rows. That often
    costs a tuned encoder some quality, where `strength=0.25, basis="original"` is about neutral.
    With labels, `classes=labels, strength=0.5, basis="original"` usually gains more.

    A direction in which no row varies gives 0, unless `strength` is 0 or there are `classes`. One
    in which many columns almost cancel, as after LayerNorm, is magnified no further than half
    precision can bear.

    Args:
        x: the samples to fit on, `(n, d)`. Zero rows are left out, with a warning.
        classes: a label for each row, as `groups` takes them. Rows with one label belong together,
            as those of an intent or a query and its answer do. The variances inside the classes
            are then equalized, so that what differs between such rows counts less. A class of one
            row only counts toward the center.
        strength: from 0 to 1. Each principal component is divided by its standard deviation to
            this power, so 0 only centers.
        basis: the coordinates of the output.

            - "principal": the d − `drop` components, largest first (PCA). It suits truncation.
            - "original": the d input coordinates (ZCA). It suits one-bit codes.
        drop: how many of the largest components to leave out.
        shrinkage: how far to move the variances toward their mean, from 0 to 1. "auto" measures
            them on held-out rows, which is stable for any n.

    Returns:
        An `nn.Linear` on the device of `x`, whose parameters need no gradient.

    Raises:
        ValueError: if all rows are equal, no class has two rows, or `x` holds NaN or infinity.

    Examples:
        >>> x = torch.randn(4000, 8) * torch.arange(1, 9) + 5
        >>> layer = ts.whitening(x[:2000], drop=1)
        >>> layer(x[2000:]).std(0).round()
        tensor([1., 1., 1., 1., 1., 1., 1.])

    See Also:
        To ask what is left after whitening, give `symmetry_test` the original rows with
        `symmetry="elliptical", center="median"`. A test of the layer's outputs would find the
        layer's own sampling error.
    """
    rows = Rows.of(x).unlabelled()
    check_shape(rows.shape)
    if rows.batch:
        raise ValueError(f"whitening takes one data set of shape (n, d), got {rows.shape}")
    if check_count("drop", drop, 0) >= rows.d:
        raise ValueError(f"drop must leave a direction, so be below d = {rows.d}, got {drop}")
    if (strength := check_positive("strength", strength, zero=True)) > 1:
        raise ValueError(f"strength must be from 0 to 1, got {strength}")
    check_option("basis", basis, BASES)
    share = None
    if isinstance(shrinkage, str):
        check_option("shrinkage", shrinkage, ("auto",), "a number from 0 to 1")
    elif (share := check_positive("shrinkage", shrinkage, zero=True)) > 1:
        raise ValueError(f"shrinkage must be from 0 to 1, got {shrinkage}")
    labels = None if classes is None else numbered(checked_labels(classes, rows.n, "classes"))
    surveyed = survey(rows)
    tidy = rows.only(kept := without_zeros(rows, surveyed, FEWEST_ROWS))
    if labels is not None:
        tidy = replace(rows, groups=labels).only(kept)
        if tidy.n_units == tidy.n:
            raise ValueError(
                "every class has one row, so nothing is known of the variance inside a class: give "
                "rows that belong together the same label, or drop classes"
            )

    with torch.inference_mode(False), torch.no_grad(), full_precision(rows.device):
        find_dominant_rows(rows, surveyed)  # for its warning
        mean, axes, deviations = spectrum(tidy, share)
        gains = deviations.pow(-strength).nan_to_num(posinf=0)
        weight = (axes * gains[:, None])[drop:]
        weight = axes[drop:].T @ weight if basis == "original" else weight
        return _frozen(weight.to(rows.dtype).contiguous(), (-weight @ mean).to(rows.dtype))


def _frozen(weight: Tensor, bias: Tensor) -> nn.Linear:
    layer = nn.Linear(weight.shape[1], len(weight), device="meta")  # draws no random numbers
    layer.weight, layer.bias = (nn.Parameter(x, requires_grad=False) for x in (weight, bias))
    for part in (layer, layer.weight, layer.bias):  # or transformers would initialise them anew
        setattr(part, INITIALISED, True)
    return layer
