"""Compiled code gives the eager values when the batch size and the sequence length change."""

import copy

import pytest
import torch

import torchsphere as ts

pytestmark = pytest.mark.slow

ON_TOKENS = {
    "loss": ts.SphericalLoss(layout="ntd", norms="gaussian", spread=1),
    "divergence": ts.DivergenceLoss(layout="ntd", learnable=True),
    "student": ts.DivergenceLoss(layout="ntd", kernel="student"),
    "as_rows": lambda z, mask: ts.as_rows(z, "ntd", mask=mask),
    "exchangeable": lambda z, mask: ts.zeta(z, symmetry="exchangeable"),
}


@pytest.mark.parametrize("name", ON_TOKENS)
def test_random_positions_and_permutations(name):
    torch.compiler.reset()
    eager = ON_TOKENS[name]
    compiled = torch.compile(copy.deepcopy(eager), fullgraph=True, backend="aot_eager")
    for n, length in ((12, 5), (9, 7), (10, 6)):
        z, mask = torch.randn(n, length, 8, requires_grad=True), torch.rand(n, length) < 0.8
        found = []
        for call in (eager, compiled):
            torch.manual_seed(n)
            value = call(z, mask)
            found.append((value, torch.autograd.grad(value.sum(), z)))
        torch.testing.assert_close(*found)
