"""Each symmetry holds its level on a law that is not spherical, and rejects one without it."""

import math

import pytest
import torch

import torchsphere as ts

from ..reference import assert_level, assert_mean, rejection_rate, stretched


def turn_about_last_axis(x, generator):
    angle = 2 * math.pi * torch.rand(len(x), generator=generator, dtype=x.dtype)
    turned = torch.view_as_complex(x[:, :2].contiguous()) * torch.polar(angle.new_ones(()), angle)
    return torch.cat([torch.view_as_real(turned), x[:, 2:]], -1)


def correlated(*shape):
    return torch.randn(*shape) + 1.5 * torch.randn(*shape[:-1], 1)


def lopsided(*shape):
    """Directions are symmetric, but one half-space has the longer rows."""
    x = stretched(*shape)
    return x * torch.where(x[..., :1] > 0, 5, 1)


def shifted(axis):
    return lambda *shape: torch.randn(*shape) + 1.5 * torch.eye(shape[-1])[axis]


CASES = [
    ("central", correlated, lopsided),
    ("angular", lopsided, shifted(0)),
    ("coordinate", stretched, correlated),
    ("exchangeable", lambda *shape: correlated(*shape).exp(), shifted(0)),
    (turn_about_last_axis, shifted(2), shifted(0)),
]


@pytest.mark.slow
@pytest.mark.parametrize(("symmetry", "having", "lacking"), CASES)
def test_level_and_power(symmetry, having, lacking):
    options = {"symmetry": symmetry, "n_resamples": 39}
    assert_level(ts.symmetry_test(having(3000, 40, 3), **options))
    assert rejection_rate(ts.symmetry_test(lacking(50, 200, 3), **options)) > 0.9
    assert rejection_rate(ts.symmetry_test(having(50, 300, 3), n_resamples=39)) > 0.9


@pytest.mark.parametrize(("symmetry", "having", "lacking"), CASES)
def test_zeta(symmetry, having, lacking):
    assert_mean(ts.zeta(having(2000, 20, 3), symmetry=symmetry), 0)
    x = lacking(300, 3).double()
    result = ts.symmetry_test(x, symmetry=symmetry, bandwidth="median", generator=0)
    torch.testing.assert_close(ts.zeta(x, symmetry=symmetry, generator=0), result.zeta[0])
    assert torch.autograd.gradcheck(
        lambda x: ts.zeta(x, symmetry=symmetry, generator=0), x[:6].requires_grad_()
    )


def test_central_zeta_is_that_of_the_papers_random_signs():
    x = lopsided(40, 3).expand(3000, -1, -1)
    twins = x * torch.randn(3000, 40, 1).sign()
    assert_mean(ts.zeta(x, augmented=twins), ts.zeta(x[0], symmetry="central"))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"symmetry": "central", "center": "differences"}, "always centrally symmetric"),
        ({"symmetry": "angular", "center": "differences"}, "always centrally symmetric"),
        ({"symmetry": "coordinate", "method": "rotation"}, "spherical symmetry only"),
        ({"symmetry": "central", "bandwidth": "learned"}, "spherical symmetry only"),
        ({"symmetry": lambda x, generator: 2 * x}, "changed the norm of a row"),
        ({"symmetry": lambda x, generator: x[1:]}, "one transformed copy of each row"),
        ({"symmetry": lambda x: x}, "must take two arguments"),
    ],
)
def test_combinations_that_make_no_sense(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        ts.symmetry_test(torch.randn(20, 3), **options)
