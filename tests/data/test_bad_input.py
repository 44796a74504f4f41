"""Errors name the cause, warnings name what would mislead, and odd arrays just work."""

import warnings

import numpy as np
import pandas as pd
import pytest
import torch

import torchsphere as ts

from ..reference import stretched

X = torch.randn(20, 3, generator=torch.Generator().manual_seed(0))
FUNCTIONS = [ts.zeta, ts.symmetry_test, ts.explain]


@pytest.mark.parametrize("function", FUNCTIONS)
@pytest.mark.parametrize(
    ("x", "options", "error", "message"),
    [
        (X[0], {}, ValueError, r"shape \(..., n, d\)"),
        (X[:1], {}, ValueError, "at least 2 rows"),
        (X[:0], {}, ValueError, "at least 2 rows"),
        (X[:, :1], {}, ValueError, "d = 1"),
        (X[None][:0], {}, ValueError, "no data set"),
        (X.cfloat(), {}, TypeError, "real numbers"),
        (X.to_sparse(), {}, TypeError, "dense"),
        (None, {}, TypeError, "got NoneType"),
        ([["a", "b"], ["c", "d"]], {}, TypeError, "real numbers"),
        ([[1, 2], [3]], {}, ValueError, "rectangular"),
        (pd.DataFrame({"a": [1, 2], "kind": ["u", "v"]}), {}, TypeError, "not numeric: .'kind'"),
        (X, {"bandwidth": 0}, ValueError, "bandwidth must be positive"),
        (X, {"bandwidth": float("nan")}, ValueError, "bandwidth must be positive"),
        (X, {"bandwidth": torch.tensor(-1.0)}, ValueError, "bandwidth must be positive"),
        (X, {"bandwidth": torch.ones(2, 2)}, ValueError, "one for each data set"),
        (X, {"bandwidth": None}, TypeError, "must be a number"),
        (X, {"bandwidth": "wide"}, ValueError, "'median', 'paper'"),
        (X, {"kernel": "cosine"}, ValueError, "'gaussian', 'laplace', 'inverse_quadratic'"),
        (X, {"kernel": lambda q: q}, ValueError, "largest at distance zero"),
        (X, {"generator": "seed"}, TypeError, "torch.Generator"),
        (X[:1].expand(2**31, 3), {}, ValueError, "limit"),
        (X[:1].expand(2**25, 3), {}, ValueError, "limit"),
    ],
)
def test_errors_of_all_functions(function, x, options, error, message):
    with pytest.raises(error, match=message):
        function(x, **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "bootstrap"}, "'swap', 'rotation'"),
        ({"symmetry": "elliptic"}, "'spherical', 'central'"),
        ({"center": "mode"}, "'differences', 'median', 'mean'"),
        ({"center": [0, 0]}, "length d = 3"),
        ({"center": [0, 0, float("inf")]}, "center has NaN or infinity"),
        ({"bandwidth": []}, "at least 1"),
        ({"bandwidth": [1.0, -1.0]}, "must be positive"),
        ({"bandwidth": [1.0, 1e-12]}, "differ by more than"),
        ({"n_resamples": 0}, "at least 1"),
        ({"n_resamples": 9.5}, "must be an integer"),
        ({"n_resamples": 10**12}, "limit"),
        ({"block_size": 1}, "at least 2"),
        ({"fold_size": 10**6}, "limit"),
        ({"stop_after": 5}, "applies to method='rotation'"),
        ({"method": "rotation", "fold_size": 64}, "applies to method='swap'"),
        ({"augmented": X[1:]}, "shape and device of x"),
        ({"augmented": X * torch.nan}, "augmented has NaN in row 0"),
        ({"augmented": X, "method": "rotation"}, "draws no copies"),
        ({"augmented": X, "center": "differences"}, "pairs the rows at random"),
        ({"distributed": True}, "init_process_group"),
    ],
)
def test_errors_of_the_test(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        ts.symmetry_test(X, **options)


def test_too_few_rows_to_pair():
    with pytest.raises(ValueError, match="at least 4 rows"):
        ts.symmetry_test(X[:3], center="differences")


def test_too_many_resamples_in_a_batch_are_refused_before_allocating():
    with pytest.raises(ValueError, match="fewer data sets"):
        ts.symmetry_test(X.expand(10**7, 20, 3))


@pytest.mark.parametrize(("value", "word"), [(torch.nan, "NaN"), (-torch.inf, "infinity")])
def test_non_finite_values_are_located(value, word):
    x = torch.randn(2, 3, 40_000, 32)
    x[1, 2, 39_007, 5] = value
    with pytest.raises(ValueError, match=rf"{word} in row 39007 of data set \[1, 2\]"):
        ts.symmetry_test(x)


@pytest.mark.parametrize(
    ("x", "options", "message"),
    [
        (X[:5], {}, "only 5 observations"),
        (X[:11], {"center": "differences"}, "only 5 observations"),
        (X, {"n_resamples": 18}, "18 resamples"),
        (X * 1e3, {"bandwidth": "paper"}, "sees nothing"),
        (X * 1e3, {"bandwidth": "paper", "method": "rotation"}, "sees nothing"),
        (X * 1e-4, {"bandwidth": "paper"}, "sees nothing but an offset"),
        (X.repeat(2, 1), {}, "50% of the rows are duplicates"),
        (X, {"augmented": 2 * X}, "not rotated copies"),
    ],
)
def test_warnings(x, options, message):
    with pytest.warns(ts.SymmetryWarning, match=message):
        assert 0 < ts.symmetry_test(x, **options).pvalue <= 1


def test_a_very_long_run_is_announced_before_any_work():
    rows = X[:1].expand(10**7, 3) * torch.nan
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        with pytest.raises(ts.SymmetryWarning, match="block_size"):
            ts.symmetry_test(rows, method="swap")


def read_only(array):
    array = array.copy()
    array.flags.writeable = False
    return array


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "convert",
    [
        read_only,
        np.asfortranarray,
        lambda a: a[::-1, ::-1].copy()[::-1, ::-1],
        lambda a: a.repeat(2, 1)[:, ::2],
        lambda a: a.astype(">f8"),
        lambda a: a.astype(">i2"),
        lambda a: a.astype(np.float16),
        lambda a: a.astype(np.longdouble),
        lambda a: a.astype(object),
        lambda a: a.tolist(),
        np.ma.masked_invalid,
        pd.DataFrame,
        lambda a: pd.DataFrame(a).convert_dtypes(),
        lambda a: torch.tensor(a).to(torch.int16),
        lambda a: torch.tensor(a).bfloat16(),
    ],
)
def test_arrays_of_any_kind(convert):
    x = (stretched(40, 3, dtype=torch.float64) * 20).round().numpy()
    for run in (
        lambda x: ts.zeta(x, generator=0),
        lambda x: ts.symmetry_test(x, center="differences", generator=0).zeta,
    ):
        np.testing.assert_allclose(run(convert(x)), run(x), atol=1e-6)


def test_missing_values_in_frames_and_masked_arrays_are_not_data():
    frame = pd.DataFrame(X.numpy()).convert_dtypes()
    frame.iloc[4, 1] = pd.NA
    for x in (frame, np.ma.masked_equal(X.numpy(), float(X[4, 1]))):
        with pytest.raises(ValueError, match="NaN in row 4"):
            ts.symmetry_test(x)


@pytest.mark.parametrize("center", [[torch.tensor(0.5), 0, 0.0], (0.5, torch.tensor(0), 0)])
def test_a_center_may_mix_tensors_and_numbers(center):
    x = torch.randn(40, 3)
    found, expected = (ts.symmetry_test(x, center=c, generator=0) for c in (center, [0.5, 0, 0]))
    assert found.statistic == expected.statistic
