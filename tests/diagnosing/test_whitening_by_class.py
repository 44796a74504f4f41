"""`whitening(x, classes=labels)`."""

import pytest
import torch
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis

import torchsphere as ts


def classes(sizes, d):
    """Rows whose classes share a covariance, their labels, and its square root."""
    labels = torch.arange(len(sizes)).repeat_interleave(torch.tensor(sizes))
    root = torch.linalg.qr(torch.randn(d, d)).Q * torch.logspace(0, -1, d)[:, None]
    means = 3 * torch.randn(len(sizes), d) + 10
    return (means[labels] + torch.randn(len(labels), d) @ root).double(), labels, root.double()


def variances_of_new_rows(layer, root):
    return torch.linalg.svdvals(root @ layer.weight.T).square()


def test_without_shrinkage_it_inverts_the_pooled_covariance():
    x, labels, _ = classes([2, 3, 40, 1, 7, 1, 90], 6)
    layer = ts.whitening(x, classes=[f"class {i}" for i in labels.tolist()], shrinkage=0)
    lda = LinearDiscriminantAnalysis(solver="lsqr").fit(x, labels)
    pooled = torch.from_numpy(lda.covariance_) * len(x) / (len(x) - 7)
    torch.testing.assert_close(layer.weight @ pooled @ layer.weight.T, torch.eye(6).double())
    torch.testing.assert_close(layer(x).mean(0), torch.zeros(6).double())


@pytest.mark.parametrize("sizes", [[2] * 1500, [5] * 400, [1500], [1500, 2], [700, 800]], ids=len)
def test_new_rows_of_a_class_get_unit_variances(sizes):
    x, labels, root = classes(sizes, 8)
    variances = variances_of_new_rows(ts.whitening(x, classes=labels), root)
    edge = 2 * (8 / 1500) ** 0.5  # of the sample's eigenvalues, by Marchenko and Pastur
    assert (variances - 1).abs().max() < 2 * edge


@pytest.mark.parametrize("sizes", [[2] * 40, [2] * 5, [12] * 3, [60, 2]], ids=len)
def test_fewer_rows_than_dimensions_lose_no_direction_and_magnify_none(sizes):
    x, labels, root = classes(sizes, 100)
    variances = variances_of_new_rows(ts.whitening(x, classes=labels), root)
    plain = torch.linalg.svdvals(root).square()
    assert 0.5 < variances.mean() < 2
    assert variances.max() / variances.min() < 2 * plain.max() / plain.min()


def test_classes_of_one_row_only_move_the_center():
    x, labels, _ = classes([4] * 30 + [1] * 50, 5)
    layers = (ts.whitening(x[:n], classes=labels[:n], basis="original") for n in (120, 170))
    torch.testing.assert_close(*(layer.weight for layer in layers))


def test_a_direction_that_only_tells_the_classes_apart_is_kept():
    x, labels, _ = classes([20] * 10, 5)
    layer = ts.whitening(torch.cat([x, labels[:, None]], 1), classes=labels, basis="original")
    gains = torch.linalg.svdvals(layer.weight)
    assert float(layer.weight[5, 5]) == pytest.approx(float(gains.max()))


def test_zero_rows_leave_with_their_labels():
    x, labels, _ = classes([6] * 20, 4)
    x[::5] = 0
    with pytest.warns(ts.SymmetryWarning, match="left out 24 zero rows"):
        found = ts.whitening(x, classes=labels, basis="original", shrinkage=0.1)
    kept = x.any(1)
    right = ts.whitening(x[kept], classes=labels[kept], basis="original", shrinkage=0.1)
    torch.testing.assert_close(found.state_dict(), right.state_dict())


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        (range(30), "every class has one row"),
        (range(29), "classes must hold one label for each of the 30 rows"),
        ([None, *range(29)], "classes has no label for row 0"),
        ([*range(10)] * 3, "all rows of a class are equal"),
    ],
)
def test_errors(labels, message):
    with pytest.raises(ValueError, match=message):
        ts.whitening(torch.randn(10, 4).repeat(3, 1), classes=labels)
