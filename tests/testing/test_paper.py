"""The fast path computes what the dense code at the top of the method page does."""

import math

import pytest
import torch

import torchsphere as ts
from torchsphere._base.seeds import Seeds
from torchsphere._testing.swap.forms import Forms
from torchsphere._testing.swap.walsh import Swaps

from .. import manual
from ..processes import ROOT
from ..reference import ERRORS, assert_mean, stretched


@pytest.fixture(scope="module")
def paper():
    return manual.run(ROOT / "docs" / "method.md", models=False)[1]


@pytest.mark.parametrize("n", [9, 700])
def test_the_estimate_and_its_gradient(n, paper):
    x = stretched(n, 6, dtype=torch.float64).requires_grad_()
    t = paper["twins"](x).detach()
    dense, fast = paper["zeta_hat"](x, t, 2.0), ts.zeta(x, augmented=t, bandwidth=2.0)
    torch.testing.assert_close(fast, dense)
    torch.testing.assert_close(*(torch.autograd.grad(value, x) for value in (fast, dense)))
    assert ts.symmetry_test(x, augmented=t, bandwidth=2.0).zeta.item() == pytest.approx(
        dense.item()
    )


def test_the_twins(paper):
    x = stretched(30, 3, dtype=torch.float64)
    dense = torch.stack([paper["zeta_hat"](x, paper["twins"](x), 1.5) for _ in range(1000)])
    assert_mean(dense - ts.zeta(x.expand(1000, -1, -1), bandwidth=1.5), 0)


@pytest.mark.parametrize("stretch", [1, 1.5, 2.5])
def test_the_pvalue(stretch, paper):
    x = stretched(30, 3, by=stretch, dtype=torch.float64)
    t, count = paper["twins"](x), 2999
    dense = paper["swap_pvalue"](x, t, 1.5, count)
    fast = float(ts.symmetry_test(x, augmented=t, bandwidth=1.5, n_resamples=199_999).pvalue)
    assert abs(dense - fast) <= ERRORS * math.sqrt(fast * (1 - fast) / count) + 1 / count


def test_the_transform_is_that_of_the_method_page(paper):
    x = torch.randn(30, 3, dtype=torch.float64)
    terms = paper["g"](x, paper["twins"](x), 1.5)
    forms = Forms.of(terms.clone()[None, None, None])
    swaps = Swaps.of(forms, 999, Seeds(0))
    expected = paper["all_resamples"](terms, swaps.codes[0], swaps.bits)
    torch.testing.assert_close((swaps.evaluate(forms) * forms.unit)[0, 0], expected)
