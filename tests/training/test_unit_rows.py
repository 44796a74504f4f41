"""Normalised embeddings at the default radius."""

import pytest
import torch
from torch import nn
from torch.nn.functional import normalize

import torchsphere as ts
from benchmarks.counting import Reads


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_they_get_one_warning(dtype):
    z, module = normalize(torch.randn(32, 5, 64), dim=-1).to(dtype), ts.DivergenceLoss(layout="ntd")
    with pytest.warns(ts.SymmetryWarning, match="radius=None"):
        module(z, torch.arange(5) < torch.arange(32)[:, None])
    with Reads() as reads:
        module(z)
    assert reads.count == 0
    for radius in (None, 1.0):
        ts.DivergenceLoss(radius=radius)(z[:, 0])
    ts.SphericalLoss()(z[:, 0])  # its radius adds only a constant here


def test_a_new_network_and_a_layer_norm_get_none():
    deep = nn.Sequential(*(layer for _ in range(8) for layer in (nn.Tanh(), nn.Linear(64, 64))))
    for layer in (deep, nn.LayerNorm(64), torch.zeros_like, lambda x: x / 8):
        assert ts.DivergenceLoss()(layer(torch.randn(32, 64))).isfinite()


@pytest.mark.slow
def test_compiled_code_does_not_look():
    loss = torch.compile(ts.DivergenceLoss(), fullgraph=True, backend="eager")
    assert loss(normalize(torch.randn(32, 64))).isfinite()
