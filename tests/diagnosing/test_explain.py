import dataclasses
import math

import pytest
import torch

import torchsphere as ts

from ..reference import ERRORS, PROFILES, assert_mean, stretched

pytestmark = pytest.mark.filterwarnings("ignore:.*duplicates")
AXIS = torch.tensor([0.6, 0.0, -0.8, 0.0])


def clusters(n):
    """Eight clusters on the axes, with mean zero and identity covariance."""
    centers = torch.cat([torch.eye(4), -torch.eye(4)])[torch.randint(8, (n,))]
    return 2 * math.sqrt(0.96) * centers + 0.2 * torch.randn(n, 4)


def along_axis(n, by):
    x = torch.randn(n, 4)
    return x + (by - 1) * (x @ AXIS)[:, None] * AXIS


@pytest.mark.parametrize(
    ("law", "part", "words"),
    [
        (lambda n: torch.randn(n, 4) + 0.5 * AXIS, 0, "lean toward"),
        (lambda n: along_axis(n, 1.6), 1, "stretched along"),
        (lambda n: along_axis(n, 0.4), 1, "flattened along"),
        (clusters, 2, "clusters"),
        (lambda n: torch.randn(n, 4).sign(), 2, "corners"),
    ],
)
def test_each_part_responds_to_its_own_cause(law, part, words, device):
    found = ts.explain(law(2000).to(device))
    assert found.parts[part] > 0.85 * found.zeta
    assert found.zscores[part] > 20
    assert words in str(found)
    if part < 2:
        direction = found.axes[0] if part else found.offset_direction
        assert (direction.cpu() @ AXIS).abs() > 0.95
    assert part or found.offset_direction.cpu() @ AXIS > 0


@pytest.mark.parametrize("kernel", PROFILES)
@pytest.mark.parametrize("shape", [(2, 2), (3, 40, 100), (1200, 3)])
def test_parts_and_row_scores_add_up_to_the_analytic_estimate(kernel, shape):
    x = stretched(*shape, dtype=torch.float64) + 0.3
    found, expected = ts.explain(x, kernel=kernel), ts.zeta(x, kernel=kernel, estimator="analytic")
    for total in (found.zeta, found.parts.sum(-1), found.row_scores.mean(-1)):
        torch.testing.assert_close(total, expected)


def test_parts_are_fourier_terms_on_the_circle():
    angle = torch.randn(50, dtype=torch.float64)
    found = ts.explain(torch.stack([angle.cos(), angle.sin()], -1), bandwidth=1.0)
    from scipy.special import ive

    for degree in (1, 2):
        terms = 2 * ive(degree, 1) * (degree * (angle[:, None] - angle)).cos().fill_diagonal_(0)
        assert float(found.parts[degree - 1]) == pytest.approx(float(terms.sum()) / (50 * 49))


@pytest.mark.slow
def test_under_symmetry_parts_have_mean_zero_and_the_stated_noise():
    found = ts.explain(torch.randn(600, 40, 16))
    for part, noise in zip(found.parts.T, found.noise.T, strict=True):
        assert_mean(part, 0)
        assert_mean(part**2 - noise**2, 0)
    assert (found.zscores > 4).float().mean() < 0.01
    assert "600 data sets" in repr(found)


@pytest.mark.slow
def test_differences_are_never_said_to_be_off_center():
    found = ts.explain(torch.randn(1500, 60, 2) * torch.tensor([9.0, 1.0]), center="differences")
    assert (found.zscores[:, 0] > 4).any()  # by chance, in about one data set in a hundred
    assert "offset of the mean in 0," in repr(found)


@pytest.mark.parametrize("center", [None, "differences"])
def test_row_scores_point_at_planted_rows(center):
    x = torch.randn(1001, 8)
    x[:100] *= 0.1
    x[:100, 0] += 2.8
    found = ts.explain(x, center=center)
    planted, others = found.row_scores[:100], found.row_scores[100:]
    assert planted.mean() > others.mean() + ERRORS * planted.std() / 10
    assert center or (found.row_scores.topk(50).indices < 100).all()
    torch.testing.assert_close(found.row_scores.mean(), found.zeta)


@pytest.mark.slow
def test_advice_that_was_followed_is_not_given_again():
    x = torch.empty(4000, 16).exponential_() @ torch.randn(16, 16)
    own, others = x[:2000], x[2000:]
    assert "center them" in str(ts.explain(own))
    for rows, center in ((own - own.mean(0), None), (own - others.mean(0), None), (own, "mean")):
        words = str(ts.explain(rows, center=center))
        assert "center them" not in words
        assert "a skew" in words
        assert "Whitening" in words
    for layer in (ts.whitening(own), ts.whitening(own, shrinkage=0), ts.whitening(others)):
        words = str(ts.explain(layer(own)))
        assert "center them" not in words
        assert "Whitening" not in words
        assert "no linear map will remove" in words


@pytest.mark.slow
@pytest.mark.parametrize(("n", "d"), [(60, 600), (200, 80)])
def test_fitting_gaussian_rows_invents_no_cause(n, d):
    x = torch.randn(20, n, d) + 1
    fitted = [rows - rows.mean(0) if n < d else ts.whitening(rows, shrinkage=0)(rows) for rows in x]
    found = [str(ts.explain(rows)) for rows in fitted]
    assert sum("No part stands out" not in words for words in found) <= 1 + ERRORS
    assert all(words.count("fitted away") == (1 if n < d else 2) for words in found)
    assert not any("%" in words for words in found if n > d)


def test_rogue_and_dead_coordinates_are_named():
    x = torch.randn(500, 64)
    x[:, 7], x[:, 20], x[:, 41] = 8 * x[:, 7], 0, 0.3
    found = ts.explain(x)
    assert found.rogue.nonzero().tolist() == [[7]]
    assert found.dead.nonzero().tolist() == [[20], [41]]
    assert "others: x[7]." in str(found)
    assert "beside the others: x[20], x[41]." in str(found)


def test_it_agrees_with_the_parts_of_the_test():
    x = stretched(100, 60, 8, by=1.5) + 0.1
    causes = ts.symmetry_test(x, generator=0).causes()
    assert 10 < causes["spread"].sum() < 90
    assert f"unequal spread in {int(causes['spread'].sum())}," in str(ts.explain(x))
    assert "binary" in str(ts.explain(torch.randn(100, 256).sign()))


def test_a_part_far_above_its_noise_is_never_called_chance():
    x = torch.randn(400, 8)
    x[:, 0] += 1
    why = ts.explain(torch.cat([x, -3 * x]))  # the directions cancel, the rows do not
    assert why.zscores[0] > 4
    assert "chance" not in repr(why).splitlines()[1]


@pytest.mark.filterwarnings("error:var")
@pytest.mark.parametrize("n", [2, 3, 4])
def test_a_long_row_among_very_few(n):
    x = torch.randn(n, 5)
    x[0] *= 50
    assert ts.explain(x).zeta.isfinite()


def test_only_isotropy_s_score_is_called_the_effective_dimension():
    printed = str(ts.symmetry_test(torch.randn(1000, 64) * torch.tensor([20.0] + 63 * [1.0])))
    assert "the directions fill" in printed
    assert "effective dimension" not in printed


def test_a_negative_part_is_not_said_to_stand_out():
    found = ts.explain(torch.randn(300, 4) + 1)
    line = str(dataclasses.replace(found, parts=-found.parts)).splitlines()[1]
    assert line.endswith("not seen at this bandwidth")
