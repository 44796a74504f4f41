import io

import numpy as np
import pytest
import torch
from scipy.spatial import KDTree

import torchsphere as ts
from benchmarks.counting import Operators
from benchmarks.groups import series
from torchsphere._base import numerics
from torchsphere._data import copies, survey


def sheet(n, d, latents=2):
    return (torch.randn(n, latents) @ torch.randn(latents, d) + 6 * torch.rand(d)).sin().double()


@pytest.mark.parametrize(("n", "d", "k"), [(11, 3, 10), (300, 2, 2), (1500, 20, 10)])
def test_it_is_the_formula_on_scipy_s_neighbours(n, d, k, device):
    x = sheet(n, d)
    r = KDTree(x).query(x, k + 1)[0][:, 1:]
    expected = 1 / np.log(r[:, -1:] / r[:, :-1]).mean()
    assert ts.local_dimension(x.to(device), k=k).value == pytest.approx(expected, rel=1e-6)


def test_the_reference_is_that_of_spherical_rows():
    x = torch.randn(2048, 16)
    found, folded = ts.local_dimension(x), ts.local_dimension(sheet(2048, 16))
    assert found.spherical == pytest.approx(found.value, rel=4 * (2 / 2048) ** 0.5)
    assert folded.value < 3 < 10 < folded.spherical


CHANGES = {
    "copies": lambda x: x.repeat(3, 1),
    "rounded copies": lambda x: torch.cat([x, x.float().double()]),
    "zero rows": lambda x: torch.cat([x + 5, 0 * x]),
    "tiny": lambda x: 1e-200 * x,
    "huge": lambda x: 1e200 * x,
    "an offset": lambda x: x + 1e6,
}


@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.parametrize("d", [3, 12])
def test_untidy_rows_do_not_mislead_it(change, d):
    x = sheet(500, d)
    found, expected = ts.local_dimension(CHANGES[change](x)), ts.local_dimension(x)
    assert (found.n, found.value) == (500, pytest.approx(expected.value, rel=1e-4))
    assert found.spherical == pytest.approx(expected.spherical, rel=4 * (2 / 500) ** 0.5)


def test_its_memory_is_bounded_and_its_result_is_plain():
    with Operators() as seen:
        found = ts.local_dimension(torch.randn(20_000, 4), max_samples=6000)
    assert (found.n, seen.peak < 8 * 6000**2 / 4) == (6000, True)
    torch.save(found, file := io.BytesIO())
    assert torch.load(io.BytesIO(file.getvalue()), weights_only=True) == found


@pytest.mark.parametrize(
    ("x", "options", "message"),
    [
        (torch.ones(99, 3), {}, "only 1 distinct.*collapsed"),
        (torch.zeros(99, 3), {}, "only 0 distinct"),
        (torch.ones(99, 3) / 0, {}, "infinity in row 0"),
        (torch.ones(2, 99, 3), {}, "as_rows"),
        (torch.ones(99, 3), {"k": 1}, "k must be at least 2"),
        (torch.ones(99, 3), {"max_samples": 10}, "at least 11"),
    ],
)
def test_bad_input(x, options, message):
    with pytest.raises(ValueError, match=message):
        ts.local_dimension(x, **options)


@pytest.mark.parametrize("stored", [torch.Tensor.half, lambda x: x.bfloat16().float()])
def test_copies_from_a_half_precision_model_are_left_out(stored):
    x = torch.randn(1000, 32)
    eps = float((stored(x) / x - 1).abs().median()) * 4
    found = ts.local_dimension(stored(torch.cat([x, x[:100] + eps * torch.randn(100, 32)])))
    assert found.n == pytest.approx(1000, abs=3)
    assert found.value == pytest.approx(ts.local_dimension(x).value, rel=0.05)


@pytest.mark.parametrize("factor", [1e4, 1e12])
def test_a_huge_row_changes_nothing(factor):
    x = torch.randn(500, 8)
    found, expected = ts.local_dimension(torch.cat([x, factor * x[:1]])), ts.local_dimension(x)
    assert (found.n, found.value) == (500, pytest.approx(expected.value))


def test_tied_distances_are_refused():
    with pytest.raises(ValueError, match="equally far"):
        ts.local_dimension(torch.eye(40))
    assert 10 < ts.local_dimension(torch.randn(1000, 32).sign()).value < 32


def test_tight_clusters_without_float64(monkeypatch):
    x = torch.randn(5, 8).repeat(200, 1) + 2e-4 * torch.randn(1000, 8)
    expected = ts.local_dimension(x).value
    monkeypatch.setattr(numerics, "WITHOUT_FLOAT64", {"cpu"})
    for module in (copies, survey):
        monkeypatch.setattr(module, "probes_for", module.probes_for.__wrapped__)
    assert ts.local_dimension(x).value == pytest.approx(expected, rel=0.05)


def test_groups_keep_a_series_with_memory_from_reading_as_a_fold():
    (x,), labels = series(1, 50, 40, 16, 0.95)
    assert ts.local_dimension(x).value < 4
    order = torch.randperm(len(x))
    untidy = (
        torch.cat([0 * x[:9], x[order], x[:9]]),
        [f"s{i}" for i in (*range(9), *labels[order].tolist(), *labels[:9].tolist())],
    )
    for rows, groups in ((x, labels), untidy):
        found = ts.local_dimension(rows, groups=groups)
        assert found.value > 12
        assert found.value == pytest.approx(found.spherical, rel=0.1)


def test_neighbours_come_from_other_groups_only():
    x, labels = torch.randn(90, 3).double(), torch.arange(90) % 4
    distances = torch.cdist(x, x).masked_fill(labels[:, None] == labels, torch.inf)
    logs = distances.topk(5, largest=False).values.log()
    expected = 1 / (logs[:, -1:] - logs[:, :-1]).mean()
    assert ts.local_dimension(x, groups=labels, k=5).value == pytest.approx(float(expected))
    with pytest.raises(ValueError, match="only 3 of the distinct rows"):
        ts.local_dimension(x, groups=torch.arange(90) < 3)
