"""The weighted parts and the degrees 3 and 4: their level where norms tie, and their power."""

import math

import pytest
import torch
from torch.nn.functional import normalize

import torchsphere as ts
from benchmarks.power.small import CHOSEN_ON

from ..reference import ERRORS, assert_level, rejection_rate, stretched


def by_angle(x):
    return x.take_along_dim(x[..., 1].atan2(x[..., 0]).argsort()[..., None], 1)


UNTIDY = {
    "unit rows in order": lambda x: by_angle(normalize(x, dim=-1)),
    "unit rows in bfloat16": lambda x: by_angle(normalize(x, dim=-1)).bfloat16(),
    "three decimals": lambda x: normalize(x, dim=-1).round(decimals=3),
    "two norms in float16": lambda x: (
        normalize(x, dim=-1) * (1 + (torch.rand_like(x[..., :1]) < 0.3))
    ).half(),
    "sorted by norm": lambda x: x.take_along_dim(x.norm(dim=-1).argsort()[..., None], 1),
    "half of them zero": lambda x: x * (torch.rand_like(x[..., :1]) < 0.5),
}


@pytest.mark.slow
@pytest.mark.parametrize("change", UNTIDY.values(), ids=UNTIDY)
@pytest.mark.parametrize(
    ("sets", "options"), [(3000, {}), (600, {"method": "rotation"}), (1000, {"block_size": 16})]
)
@pytest.mark.filterwarnings("ignore:.*duplicates")  # which rounding makes in so few dimensions
def test_the_level_where_norms_tie(change, sets, options):
    assert_level(ts.symmetry_test(change(torch.randn(sets, 40, 3)), n_resamples=19, **options))


def test_norms_that_differ_by_rounding_get_no_weights():
    x = normalize(stretched(80, 4), dim=-1)
    rounded = x * (1 + 0.004 * x[:, :1])  # which a rank would take for a strong asymmetry
    expected, found = (ts.symmetry_test(rows, generator=0).parts for rows in (x, rounded))
    torch.testing.assert_close(found, expected, atol=0.1, rtol=0)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("case", "least"), [*zip(CHOSEN_ON, (0.44, 0.33, 0.39, 0.64, 0.33, 0.47), strict=False)]
)
def test_the_power_on_small_data_sets(case, least):
    n, law = case
    rate = rejection_rate(ts.symmetry_test(law.draw(1500, n), n_resamples=255))
    assert rate >= least - ERRORS * math.sqrt(least * (1 - least) / 1500)


@pytest.mark.slow
def test_the_gaussian_test_sees_a_slight_skew():
    x = torch.randn(500, 200, 4)
    rate = rejection_rate(ts.gaussian_test((x + 0.08 * (x * x - 1)) / 1.006, n_resamples=255))
    assert rate >= 0.5 - 2 * math.sqrt(0.25 / 500)


@pytest.mark.parametrize(
    "options", [{}, {"block_size": 64}, {"method": "rotation", "n_resamples": 39}]
)
def test_norms_that_depend_on_the_direction_count_as_finer(options):
    x = torch.randn(600, 6)
    result = ts.symmetry_test(x * (0.5 * normalize(x)[:, :1]).exp(), **options)
    assert list(result.parts) == ["offset", "spread", "axes", "finer"]
    assert max(result.parts, key=result.parts.get) == "finer"
    assert result.causes()["finer"]


@pytest.mark.slow
def test_the_level_of_the_rotation_test_with_heavy_tails():
    x = torch.randn(6000, 60, 8) / torch.randn(6000, 60, 4).norm(dim=-1, keepdim=True)
    assert_level(ts.symmetry_test(x, method="rotation", n_resamples=19))
