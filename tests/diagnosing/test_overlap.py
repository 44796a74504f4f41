import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.neighbors import NearestNeighbors

import torchsphere as ts
from torchsphere._diagnosing import neighbours, overlap

from ..reference import ERRORS


def kept_by_sklearn(a, b, k):
    found = [NearestNeighbors(metric="cosine").fit(x).kneighbors(None, k)[1] for x in (a, b)]
    return np.array([len({*i} & {*j}) / k for i, j in zip(*found, strict=True)])


def assert_chance(result, ties=1):
    """`ties` is how many rows are as near as the kth, over k."""
    error = (result.chance / result.k / result.n_queries) ** 0.5
    assert abs(result.value - ties * result.chance) < ERRORS * max(error, result.standard_error)


@pytest.mark.parametrize(("k", "corpus_rows"), [(1, 10**4), (10, 10**4), (10, 7), (70, 100)])
def test_against_scikit_learn(k, corpus_rows, monkeypatch, device):
    monkeypatch.setattr(neighbours, "_CORPUS_ROWS", corpus_rows)
    monkeypatch.setattr(overlap, "_QUERIES_AT_ONCE", 128)
    a = torch.randn(300, 12, dtype=torch.float64)
    b = a + 0.5 * torch.randn_like(a)
    found, expected = ts.knn_overlap(a.to(device), b.to(device), k=k), kept_by_sklearn(a, b, k)
    assert found.value == pytest.approx(expected.mean())
    assert found.standard_error == pytest.approx(expected.std(ddof=1) / 300**0.5)
    assert found.row_cosine == pytest.approx(float(torch.cosine_similarity(a, b).mean()))
    assert expected[[*found.worst_rows]].tolist() == sorted(expected)[:10]
    assert found.chance == k / 299


def test_the_row_cosine_of_float32_rows_is_summed_in_float64():
    a = torch.randn(300, 12)
    b = a + 1e-4 * torch.randn_like(a)  # so close that float32 rounds the cosine to 1
    expected = float(torch.cosine_similarity(a.double(), b.double()).mean())
    assert ts.knn_overlap(a, b).row_cosine == pytest.approx(expected, abs=1e-12)


def test_sampled_queries_search_all_the_rows():
    a = torch.randn(3000, 12)
    found = ts.knn_overlap(pd.DataFrame(a.numpy()), a[:, :8], max_queries=300)
    expected = kept_by_sklearn(a, a[:, :8], 10).mean()
    assert abs(found.value - expected) < ERRORS * found.standard_error
    assert (found.n, found.n_queries, found.row_cosine) == (3000, 300, None)
    assert "300 queries searched 3,000 rows" in str(found)


@pytest.mark.parametrize("kind", ["plain", "copies", "zeros", "bits", "sparse"])
def test_no_change_is_1_and_an_unrelated_model_is_chance(kind):
    x = torch.randn(600, 32)
    a = {
        "plain": x,
        "copies": x[:60].repeat(12, 1),
        "zeros": x * (torch.arange(600) % 3 == 0)[:, None],
        "bits": x.sign(),
        "sparse": torch.randn(600, 200).abs() * (torch.rand(600, 200) < 0.01),
    }[kind]
    rotation = torch.linalg.qr(torch.randn(a.shape[1], a.shape[1])).Q
    assert ts.knn_overlap(a, a).value == 1
    assert ts.knn_overlap(a, 3 * a @ rotation).value > 0.999
    # As a model does, it gives equal inputs equal rows.
    unrelated = ts.knn_overlap(a, (1000 * a @ torch.randn(a.shape[1], 16) + 1).sin())
    cosines = (a @ a.T).fill_diagonal_(-torch.inf)
    tied = (cosines >= cosines.topk(10).values[:, -1:]).sum(1).double().mean() / 10
    assert_chance(unrelated, float(tied) if kind == "bits" else 1)


@pytest.mark.parametrize("value", [0.0, 1.0])
def test_a_collapse_does_not_look_like_agreement(value):
    sorted_by_class = torch.randn(40, 1, 16) + 0.1 * torch.randn(40, 11, 16)
    a = sorted_by_class.flatten(0, 1)
    assert_chance(ts.knn_overlap(a, torch.full_like(a, value)))


@pytest.mark.parametrize(
    ("a", "b", "message"),
    [
        (torch.eye(30), torch.eye(31), "a has 30 rows and b has 31"),
        (torch.eye(30)[None], torch.eye(30), r"a must have shape \(n, d\)"),
        (torch.eye(30), torch.eye(30) / 0, "b has NaN"),
        (torch.ones(30, 3), torch.eye(30), "only 1 distinct rows"),
        (torch.arange(1.0, 31)[:, None].expand(30, 3), torch.eye(30), "cosines tie"),
    ],
)
def test_errors(a, b, message):
    with pytest.raises(ValueError, match=message):
        ts.knn_overlap(a, b)


@pytest.mark.parametrize("signed", [False, True])
def test_packed_bits_get_a_warning_whose_code_unpacks_them(signed):
    x = torch.randn(100, 60).numpy()
    codes = np.packbits(x > 0, axis=1)
    codes = (codes.astype(int) - 128).astype("int8") if signed else codes
    with pytest.warns(ts.SymmetryWarning, match="packed bits") as said:
        ts.knn_overlap(x, codes)
    unpacked = eval(str(said[0].message).partition("first: ")[2], {"np": np, "codes": codes})
    assert (unpacked == np.sign(x)).all()
