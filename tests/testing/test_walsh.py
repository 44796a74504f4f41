"""All resamples from one transform: against explicit signs, and at any number of resamples."""

import math

import numpy as np
import pytest
import torch

import torchsphere as ts
from torchsphere._base.seeds import Seeds
from torchsphere._testing.swap.forms import Forms
from torchsphere._testing.swap.walsh import Swaps

from ..reference import ERRORS, assert_level


@pytest.mark.parametrize(
    ("blocks", "side", "resamples"), [(1, 40, 1), (3, 9, 100), (1, 7, 999), (2, 30, 5000)]
)
@pytest.mark.parametrize("linear", [False, True])
def test_the_transform_matches_explicit_signs(blocks, side, resamples, linear, device):
    matrix = torch.randn(2, 3, blocks, side, side, dtype=torch.float64, device=device)
    matrix = (matrix + matrix.mT) * (1 - torch.eye(side, device=device))
    slopes, constant = (
        torch.randn_like(matrix[..., 0]).flatten(2),
        torch.randn_like(matrix[..., 0, 0, 0]),
    )
    forms = Forms.of(matrix.clone(), slopes if linear else None, constant)
    swaps = Swaps.of(forms, resamples, Seeds(0))
    codes = swaps.codes.flatten().tolist()
    signs = [[(-1) ** (a & b).bit_count() for a in codes] for b in range(2**swaps.bits)]
    s = torch.tensor(signs, dtype=torch.float64, device=device).view(-1, blocks, side)
    expected = torch.einsum("bci,mkcij,bcj->mkb", s, matrix, s) + constant[..., None]
    expected += linear * slopes @ s.flatten(1).T
    torch.testing.assert_close(swaps.evaluate(forms) * forms.unit[..., None], expected)
    if swaps.chosen is not None:
        assert len(set(swaps.chosen.tolist()) - {0}) == resamples


@pytest.mark.slow
@pytest.mark.parametrize("resamples", [19, 32, 39, 100, 599])
@pytest.mark.parametrize("options", [{}, {"bandwidth": "median"}])
def test_the_level_at_any_number_of_resamples(resamples, options):
    x = torch.randn(6000, 24, 3) / torch.randn(6000, 24, 1)
    result = ts.symmetry_test(x, n_resamples=resamples, **options)
    assert result.null_distribution.shape == (6000, resamples)
    assert_level(result, math.floor(0.05 * (resamples + 1)) / (resamples + 1))


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"bandwidth": "median"}])
def test_the_level_in_the_far_tail(options):
    sets = 20_000 if not options else 100_000
    p = torch.cat(
        [
            ts.symmetry_test(x, n_resamples=1999, **options).pvalue
            for x in torch.randn(sets, 28, 3).split(2000)
        ]
    )
    for level in (0.0005, 0.002):
        assert abs(int((p <= level).sum()) - sets * level) <= ERRORS * math.sqrt(sets * level)


@pytest.mark.slow
def test_a_pvalue_is_as_precise_as_from_independent_signs():
    x = torch.randn(40, 3)
    options = {"symmetry": "central", "bandwidth": "median", "n_resamples": 199}  # fixed twins
    p = np.array([float(ts.symmetry_test(x, generator=i, **options).pvalue) for i in range(300)])
    assert p.var() / (p.mean() * (1 - p.mean()) / 199) == pytest.approx(
        1, abs=ERRORS * math.sqrt(3 / 300)
    )


@pytest.mark.parametrize("options", [{}, {"groups": torch.arange(300) // 7, "block_size": 64}])
def test_a_seed_repeats_a_result_in_deterministic_mode(options, device):
    x = torch.randn(300, 5, device=device)
    usual = ts.symmetry_test(x, generator=0, **options)
    torch.use_deterministic_algorithms(True)
    try:
        first, second = (ts.symmetry_test(x, generator=0, **options) for _ in range(2))
    finally:
        torch.use_deterministic_algorithms(False)
    assert torch.equal(first.null_distribution, second.null_distribution)
    torch.testing.assert_close(first.null_distribution, usual.null_distribution)


def test_a_result_holds_ordinary_tensors():
    result = ts.symmetry_test(torch.randn(50, 3))
    tensors = [*vars(result).values(), *result.parts.values()]
    assert not any(x.is_inference() for x in tensors if torch.is_tensor(x))
