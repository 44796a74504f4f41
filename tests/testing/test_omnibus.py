"""The default statistic: each part against really swapped rows, and what each part sees."""

import itertools
import math

import numpy as np
import pytest
import torch
from scipy import stats

import torchsphere as ts
from torchsphere.metrics import StreamingSymmetryTest

from .. import reference
from ..compat.test_stored import STORED
from ..reference import ERRORS, assert_level, rejection_rate, stretched, twins_of

NAMES = ["offset", "spread", "axes", "finer"]


def swapped_sums(x, twins, groups, swaps, together=None, weighted=True):
    """Each kernel's sum over i ≠ j, `(swaps, kernels)`. `together` holds the pairs that count."""
    n, kernels = len(x), reference.part_kernels(x, twins, weighted)
    counted = 1 - np.eye(n) if together is None else together * (1 - np.eye(n))
    chosen = (np.arange(n) + n * np.asarray(swap)[groups] for swap in swaps)
    return np.array([(kernels[:, rows][:, :, rows] * counted).sum((1, 2)) for rows in chosen])


def assert_parts(result, z, kept=slice(None), weighted=True):
    found = {name: float(value) for name, value in result.parts.items()}
    assert found == pytest.approx(reference.by_name(z, result.d, kept, weighted))


def deviation(linear, quadratic, weighted):
    """What a sum is divided by, from the variances of its two terms."""
    exact = np.sqrt(linear + quadratic)
    return np.maximum(exact / 1.5, np.sqrt(3 * quadratic)) if weighted else exact


def assert_matches(result, sums, weighted=True):
    kept = sums.std(0) > 1e-9 * np.abs(sums).max(0)
    sums = (sums - sums.mean(0))[:, kept]
    signs = 1 - 2 * np.array([*all_swaps(len(sums).bit_length() - 1)])
    linear = ((signs.T @ sums / len(sums)) ** 2).sum(0)
    z = sums / deviation(linear, sums.var(0) - linear, weighted and result.d <= 256)
    scores = reference.soft_maximum(z, result.d, kept, weighted)
    assert_parts(result, z[0], kept, weighted)
    null = result.null_distribution.cpu().repeat(len(sums) // int(result.n_resamples))
    np.testing.assert_allclose(null.sort().values, np.sort(scores), atol=1e-9)
    assert float(result.pvalue) == np.mean(scores >= scores[0] - 1e-9)


def all_swaps(count):
    return itertools.product([0, 1], repeat=count)


@pytest.mark.parametrize(
    ("n", "d", "fold"),
    [(8, 2, 8), (7, 600, 7), (29, 5, 7), (200, 3, 6), (200, 40, 6), (300, 4, 6), (30, 200, 6)],
)
def test_each_part_matches_really_swapping_the_rows(n, d, fold, device):
    x = stretched(n, d, dtype=torch.float64) * torch.rand(n, 1) + 0.1
    twins = twins_of(x)
    if n > 8:
        x[3], twins[3], twins[4] = 0, 0, x[4]
    result = ts.symmetry_test(x.to(device), augmented=twins.to(device), fold_size=fold)
    assert list(result.parts) == NAMES
    assert_matches(result, swapped_sums(x, twins, np.arange(n) % fold, all_swaps(fold)))


@pytest.mark.parametrize("d", [4, 520])
@pytest.mark.parametrize(("block", "groups"), [(3, np.arange(44) % 6), (8, np.arange(44) % 8 % 6)])
def test_in_a_stream_the_first_three_parts_cover_all_pairs(block, groups, d):
    x = stretched(44, d, dtype=torch.float64) + 0.1
    sigma = [reference.median_rule(x) * factor for factor in (1, 0.5, 0.25)]
    metric = StreamingSymmetryTest(
        block,
        statistic="omnibus",
        symmetry=lambda x, _: x.flip(1) * torch.tensor([-1.0, 1]).repeat(d // 2),
        bandwidth=sigma,
        fold_size=6,
    )
    metric.update(x)
    blocks = np.arange(44) // block
    together = np.stack([blocks[:, None] == blocks] * 6)
    together[[0, 2] if d > 512 else [0, 1, 2]] = True
    twins = x.flip(1) * torch.tensor([-1.0, 1]).repeat(d // 2)
    assert_matches(
        metric.result(),
        swapped_sums(x, twins, groups, all_swaps(6), together, weighted=False),
        weighted=False,
    )


@pytest.mark.parametrize(("n", "d", "fold"), [(700, 3, 512), (300, 90, 100)])
def test_many_rows_share_64_signs(n, d, fold):
    """The sums are quadratic in the signs, so swaps of up to two groups give mean and variance."""
    x = stretched(n, d, by=1.2, dtype=torch.float64)
    twins, member = twins_of(x), np.eye(64)[np.arange(n) % fold % 64]
    kernels = reference.part_kernels(x, twins) * np.tile(1 - np.eye(n), (2, 2))
    (a, b), (c, e) = (
        [member.T @ q @ member for q in np.split(h, 2, 2)] for h in np.split(kernels, 2, 1)
    )
    linear, quadratic = 2 * (a + b - c - e).sum(2), (a - b - c + e) * (1 - np.eye(64))
    variances = (linear**2).sum(1), 2 * (quadratic**2).sum((1, 2))
    z = (linear.sum(1) + quadratic.sum((1, 2))) / deviation(*variances, weighted=True)
    result = ts.symmetry_test(x, augmented=twins, fold_size=fold)
    assert_parts(result, z)


def test_a_part_that_the_symmetry_leaves_constant_does_not_count():
    x = stretched(8, 3, dtype=torch.float64) + 0.3
    central = ts.symmetry_test(x, symmetry="central")
    assert list(central.parts) == ["offset", "axes", "finer"]
    assert_matches(
        central, swapped_sums(x, -x, np.arange(8), all_swaps(8), weighted=False), weighted=False
    )
    for rows in (x, x.float(), x.float().repeat(1, 200)):
        own, named = (ts.symmetry_test(rows, symmetry=s) for s in (lambda x, _: -x, "central"))
        assert own.parts["spread"] == 0
        torch.testing.assert_close(own.statistic, named.statistic, atol=1e-4, rtol=0)
    assert (
        "offset"
        not in ts.symmetry_test(x.repeat(2, 1) + torch.randn(16, 3), center="differences").parts
    )


@pytest.mark.slow
@pytest.mark.parametrize(("n", "d"), [(30, 2), (12, 40)])
def test_the_rotation_test_standardises_by_really_rotated_rows(n, d):
    x = stretched(n, d, dtype=torch.float64) * torch.rand(n, 1)
    x[0] = 0

    def sums(rows):
        return (reference.part_kernels(rows) * (1 - np.eye(n))).sum((1, 2))

    rotated = np.array([sums(twins_of(x)) for _ in range(1500)])
    result = ts.symmetry_test(x, method="rotation", n_resamples=3000)
    z = (np.vstack([sums(x), rotated]) - rotated.mean(0)) / rotated.std(0)
    # A standard deviation from 1,500 skewed sums is off by a few percent.
    for name, expected in reference.by_name(z[0], d).items():
        assert float(result.parts[name]) == pytest.approx(
            expected, rel=0.15, abs=ERRORS / 1500**0.5
        )
    assert stats.ks_2samp(result.null_distribution, reference.soft_maximum(z[1:], d)).pvalue > 1e-4


@pytest.mark.parametrize("options", [{}, {"block_size": 100}, {"symmetry": "coordinate"}])
def test_the_fields_on_zeta_do_not_depend_on_the_statistic(options):
    x = stretched(2, 600, 70, dtype=torch.float64)
    new, old = (ts.symmetry_test(x, statistic=s, generator=0, **options) for s in ("auto", "zeta"))
    for name in ("zeta", "zscore", "standard_error", "bandwidth"):
        torch.testing.assert_close(getattr(new, name), getattr(old, name))
    assert new.parts["axes"].shape == (2,)
    assert old.parts == ts.symmetry_test(x, bandwidth="median").parts == {}


def rogue(*shape):
    return stretched(*shape, by=6)


def oblique(*shape, by):
    x, axis = torch.randn(shape), torch.nn.functional.normalize(torch.randn(shape[-1]), dim=0)
    return x + (by - 1) * (x @ axis)[..., None] * axis


@pytest.mark.slow
@pytest.mark.parametrize(
    ("law", "shape", "cause"),
    [
        (lambda *s: torch.randn(s).sign(), (40, 256), "axes"),
        (lambda *s: (3 * torch.randn(s)).tanh(), (40, 256), "axes"),
        (lambda *s: torch.randn(s) * (torch.rand(s) < 0.1), (40, 256), "axes"),
        (rogue, (40, 768), "axes"),
        (lambda *s: oblique(*s, by=1.7), (600, 96), "spread"),
        (lambda *s: torch.randn(s) + 0.06 * torch.randn(s[-1]), (400, 128), "offset"),
    ],
)
def test_each_fault_of_embeddings_is_seen_and_named(law, shape, cause):
    result = ts.symmetry_test(law(40, *shape), n_resamples=199)
    assert rejection_rate(result) >= 0.95
    named = {name: int(clear.sum()) for name, clear in result.causes().items()}
    assert named[cause] >= 36
    assert f"{cause} in {named[cause]}" in repr(result)
    assert "stands out" in next(
        s for s in repr(ts.symmetry_test(law(*shape))).split("\n") if cause in s
    )


@pytest.mark.slow
def test_blocks_and_streams_see_a_slight_stretch():
    x = oblique(200_000, 64, by=1.07)
    metric = StreamingSymmetryTest(64)
    metric.update(x)
    for result in (metric.result(), ts.symmetry_test(x, block_size=64)):
        assert result.pvalue <= 0.003
        assert result.causes()["spread"]


@pytest.mark.slow
def test_causes_are_seldom_named_for_a_spherical_law():
    result = ts.symmetry_test(torch.randn(2000, 150, 6), n_resamples=99, block_size=40)
    assert_level(result)
    named = torch.stack(list(result.causes().values())).any(0)
    assert named.double().mean() <= 0.05 + ERRORS * math.sqrt(0.05 * 0.95 / 2000)


def test_a_stream_of_format_1_goes_on_with_zeta_until_it_is_reset():
    from ..functions import rows

    stored = torch.load(STORED / "pickles1.pt", weights_only=False)
    metric = StreamingSymmetryTest(4, fold_size=8)
    metric.load_state_dict(stored["default stream state"])
    metric.update(rows()[21:40])
    again = StreamingSymmetryTest(4, fold_size=8)
    again.load_state_dict(metric.state_dict())
    again.update(rows()[40:])
    result = again.result()
    found = torch.cat([result.pvalue[None], result.zeta, result.zscore])
    torch.testing.assert_close(found, stored["values"]["stream, default"])
    assert result.parts == {}
    again.reset()
    again.update(rows())
    assert list(again.result().parts) == NAMES
