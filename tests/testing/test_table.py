"""A new part takes one entry in the table, as docs/contributing.md says."""

import math

import pytest
import torch

import torchsphere as ts
from torchsphere._kernels import parts

CALLS = {
    "swap": {},
    "groups": {"groups": torch.arange(300) // 3},
    "rotation": {"method": "rotation", "n_resamples": 99},
    "refit": {"center": "median", "n_resamples": 99},
}


def add_part(monkeypatch, degree):
    entry = parts.Entry(parts.Cause("petals", "a flower"), degree)
    monkeypatch.setattr(parts, "TABLE", [*parts.TABLE, entry])


def flower(n, petals):
    """Only the multiples of that degree see it."""
    angles = torch.randint(petals, (n,)) * (2 * math.pi / petals) + 0.3 * torch.randn(n) / petals
    return torch.stack([angles.cos(), angles.sin()], 1) * (1 + torch.rand(n, 1))


@pytest.mark.parametrize("degree", [4, 5, 8])
@pytest.mark.parametrize("call", CALLS)
def test_a_new_part_is_reported_and_sees_its_own_degree(monkeypatch, call, degree):
    add_part(monkeypatch, degree)
    result = ts.symmetry_test(flower(300, degree), **CALLS[call])
    assert result.causes()["petals"]
    assert "a flower" in repr(result)
    assert ts.symmetry_test(torch.randn(300, 2), **CALLS[call]).parts["petals"] < 6


@pytest.mark.parametrize("method", ["swap", "rotation"])
def test_a_new_part_is_a_z_score_for_few_rows_in_many_dimensions(monkeypatch, method):
    add_part(monkeypatch, 4)
    found = ts.symmetry_test(torch.randn(16, 1024), method=method).parts["petals"]
    assert 0 < found.abs() < 6
