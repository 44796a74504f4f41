"""The test with `groups`: against really swapped groups, and then its level and its power."""

import itertools
import math

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

import torchsphere as ts
from benchmarks.groups import series, track_steps, turned
from torchsphere._base.seeds import Seeds
from torchsphere._data.groups import labelled
from torchsphere._data.rows import Rows
from torchsphere._kernels.symmetries import SYMMETRIES
from torchsphere._testing.inputs import Inputs
from torchsphere._testing.options import Options
from torchsphere._testing.results.effect_sizes import effect_sizes
from torchsphere._testing.routes import thresholds
from torchsphere._testing.swap import group_fold

from .. import reference
from ..reference import ERRORS, assert_level, assert_mean, rejection_rate, stretched


def labels_of(sizes):
    """In random order."""
    labels = torch.arange(len(sizes)).repeat_interleave(torch.tensor(sizes))
    return labels[torch.randperm(len(labels))]


def dependent(sets, labels, d):
    """Each group is invariant. Its rows share a direction, and a scale with Cauchy's tails."""
    count = int(labels.max()) + 1
    shared, scale = torch.randn(sets, count, d), 1 / torch.randn(sets, count, 1)
    return (2 * shared[:, labels] + torch.randn(sets, len(labels), d)) * scale[:, labels]


def studentised(x, twins, labels):
    """Each kernel's z-score for every swap of whole groups, `(swaps, kernels)`."""
    count = int(labels.max()) + 1
    member = np.kron(np.eye(2), np.eye(count)[labels])
    sums = member.T @ reference.part_kernels(x, twins) @ member
    constant = sums.reshape(-1, 2, count, 2, count).mean((1, 3))
    zscores = []
    for swap in itertools.product([0, 1], repeat=count):
        chosen = np.arange(count) + count * np.array(swap)
        t = (sums[:, chosen][:, :, chosen] - constant) * (1 - np.eye(count))
        zscores.append(t.sum((1, 2)) / np.sqrt(2 * (t**2).sum((1, 2))))
    return np.array(zscores)


@pytest.mark.parametrize(
    ("sizes", "d"), [([1, 2, 3, 9, 4, 1, 6], 4), ([300, 5, 1, 190, 40, 2], 3), ([4] * 6, 600)]
)
def test_all_swaps_match_really_swapping_the_groups(sizes, d, device, monkeypatch):
    monkeypatch.setattr("torchsphere._testing.swap.group_resamples._LEAST_VARIANCE", 0)
    labels = labels_of(sizes)
    x = stretched(len(labels), d, dtype=torch.float64) + 0.2
    twins = turned(x, labels)
    result = ts.symmetry_test(x.to(device), groups=labels, augmented=twins.to(device))
    z = studentised(x, twins, labels)
    scores = reference.soft_maximum(z, d, dependent=round(1 - len(sizes) / len(x), 1))
    np.testing.assert_allclose(result.null_distribution.cpu().sort().values, np.sort(scores), 1e-6)
    assert float(result.pvalue) == np.mean(scores >= scores[0] - 1e-9)
    assert {k: float(v) for k, v in result.parts.items()} == pytest.approx(
        reference.by_name(z[0], d)
    )
    assert (result.n_groups, result.exact) == (len(sizes), True)


@pytest.mark.parametrize("kernel", reference.PROFILES)
def test_zeta_and_its_standard_error_count_groups(kernel):
    labels = labels_of([1, 7, 30] * 30)
    x = stretched(len(labels), 3, dtype=torch.float64)
    twins, apart = turned(x, labels), (labels[:, None] != labels).numpy()
    result = ts.symmetry_test(
        x, groups=labels, augmented=twins, kernel=kernel, bandwidth=[1.0, 9.0]
    )
    for k, sigma in enumerate((1.0, 9.0)):
        g = reference.g_matrix(x, twins, sigma, kernel) * apart
        zeta = g.sum() / apart.sum()
        residuals = np.bincount(labels, (g - zeta * apart).sum(1))
        assert float(result.zeta[k]) == pytest.approx(zeta)
        assert float(result.standard_error[k]) == pytest.approx(
            2 * np.linalg.norm(residuals) / apart.sum()
        )


@pytest.mark.slow
def test_blocks_and_chunks_are_unbiased(monkeypatch):
    monkeypatch.setattr(group_fold, "_CHUNK_STEPS", 0)
    x, labels = series(1, 24, 6, 3, 0.9)
    x = x[0].double() + 1
    twins = turned(x, labels)
    options = {"groups": labels, "augmented": twins, "bandwidth": 2.0, "n_resamples": 19}
    found = [ts.symmetry_test(x, block_size=20, **options).zeta[0] for _ in range(100)]
    assert_mean(torch.stack(found), ts.symmetry_test(x, **options).zeta[0])


@pytest.mark.parametrize("name", SYMMETRIES)
def test_twins_keep_the_inner_products_inside_a_group(name):
    labels = labels_of([1, 2, 5, 6, 40])
    x = torch.randn(2, len(labels), 5).double() * torch.randn(len(labels), 1).exp()
    x[:, ::7] = 0
    twins = SYMMETRIES[name].draw_groups(x, labels.numpy(), torch.Generator().manual_seed(1))
    inside = labels[:, None] == labels
    torch.testing.assert_close(twins @ twins.mT * inside, x @ x.mT * inside)
    assert not torch.allclose(twins, x)


@pytest.mark.parametrize("size", [2, 5])
def test_a_group_is_rotated_uniformly(size):
    x = torch.randn(size, 3).expand(4000, -1, -1)
    twins = SYMMETRIES["spherical"].draw_groups(x, np.zeros(size, int), torch.Generator())
    for coordinate in (twins / x.norm(dim=-1, keepdim=True)).flatten(1).T:
        assert stats.kstest(coordinate, "uniform", (-1, 2)).pvalue > 1e-5


@pytest.mark.slow
@pytest.mark.parametrize(
    ("sizes", "options"),
    [
        ([1, 1, 2, 3, 9, 30], {}),
        ([1, 2, 20] * 4, {}),
        ([1, 2] * 40, {}),
        ([1, 2, 20] * 4, {"block_size": 16}),
        ([1, 2, 20] * 4, {"bandwidth": "paper", "kernel": "laplace"}),
        ([1, 2, 9] * 4, {"bandwidth": "learned"}),
        ([1, 2, 3, 9] * 5, {"center": "differences"}),
        *(([1, 2, 20] * 4, {"symmetry": name}) for name in [*SYMMETRIES][1:]),
    ],
)
@pytest.mark.filterwarnings("ignore:the kernel sees nothing")
def test_the_level_with_unequal_groups_and_heavy_tails(sizes, options):
    labels = labels_of(sizes)
    x = dependent(1500, labels, 6) + 5 * ("center" in options)
    result = ts.symmetry_test(x, groups=labels, n_resamples=99, **options)
    assert_level(result, 3 / 64 if len(sizes) == 6 else 0.05)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("shape", "options"),
    [((40, 15, 32), {}), ((20, 5, 8), {"method": "rotation", "stop_after": 6})],
)
def test_the_level_nearly_holds_where_only_each_row_is_spherical(shape, options):
    slow = shape[-1] // 8  # coordinates
    x, labels = series(500, *shape, [0.99] * slow + [0.0] * 7 * slow)
    rate = rejection_rate(ts.symmetry_test(x, groups=labels, n_resamples=99, **options))
    assert rate <= 0.07 + 2 * math.sqrt(0.07 * 0.93 / len(x))


@pytest.mark.slow
def test_groups_of_one_row_lose_no_power():
    x = stretched(1500, 60, 8, by=1.5)
    with_groups, without = (
        ts.symmetry_test(x, groups=g, n_resamples=99) for g in (range(60), None)
    )
    assert rejection_rate(with_groups) >= rejection_rate(without) - 0.05


@pytest.mark.slow
def test_the_t_cells_have_an_axis_and_turned_tracks_have_none(tracks_path):
    x, labels = track_steps(tracks_path, "TCells")
    x = x.expand(9, -1, -1)  # each copy gets other twins
    assert ts.symmetry_test(x, groups=labels).pvalue.median() <= 0.05
    assert ts.symmetry_test(turned(x, labels), groups=labels).pvalue.median() > 0.05


def test_every_kind_of_label_gives_one_result():
    labels = labels_of([3, 4, 5] * 4)
    x, names = torch.randn(len(labels), 3), [f"s{i}" for i in labels.tolist()]
    expected = ts.symmetry_test(x, groups=labels, generator=0)
    for groups in (
        names,
        [*labels],
        np.array(names),
        (2**40 - labels).numpy(),
        labels.bfloat16(),
        pd.Series(names, index=range(len(x), 0, -1)),
        pd.Series(names, dtype="category"),
        pd.Series(labels.numpy(), dtype="Int64"),
    ):
        found = ts.symmetry_test(x, groups=groups, generator=0)
        assert torch.equal(found.null_distribution, expected.null_distribution)
    assert "from 12 groups" in str(expected)
    assert ts.SphericalAsymmetry().test(x, groups=names).n_groups == 12
    assert ts.symmetry_test(x).n_groups is None


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"groups": range(11)}, "one label for each of the 12 rows"),
        ({"groups": torch.zeros(2, 12)}, "batch shares them"),
        ({"groups": "sentence"}, "one label for each"),
        ({"groups": [*"abcdefghijk", None]}, "no label for row 11"),
        ({"groups": [math.nan, *"abcdefghijk"]}, "no label for row 0"),
        ({"groups": torch.arange(-1.0, 11).log()}, "no label for row 0"),
        ({"groups": pd.Series([*"abcdefghijk", None], dtype="string")}, "no label for row 11"),
        ({"groups": np.ma.masked_equal(range(12), 3)}, "no label for row 3"),
        ({"groups": ["a"] * 12}, "single label"),
        ({"groups": [0, 1, 2] * 4, "center": "differences"}, "at least 4 groups"),
        ({"center": "median"}, "center='differences'"),
        ({"symmetry": "elliptical"}, "one row of each group"),
        ({"method": "rotation", "block_size": 4}, "drop method or block_size"),
        ({"symmetry": lambda x, _: -x}, "augmented="),
    ],
)
def test_what_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        ts.symmetry_test(torch.randn(12, 3), **{"groups": range(12)} | options)


def test_what_gets_a_warning():
    x, labels = series(1, 30, 10, 4, 0.5)
    x = x[0]
    with pytest.warns(ts.SymmetryWarning, match="only 3 groups to test"):
        ts.symmetry_test(x, groups=labels // 10)
    with pytest.warns(ts.SymmetryWarning, match="transform each group as a whole"):
        assert not ts.symmetry_test(x, groups=labels, augmented=reference.twins_of(x)).exact
    with pytest.warns(ts.SymmetryWarning, match="own moments.*may be false.*center='differences'"):
        ts.symmetry_test(x - x.mean(0), groups=labels)
    each = x.view(30, 10, 4) - x.view(30, 10, 4).mean(1, keepdim=True)
    assert ts.symmetry_test(each.flatten(0, 1), groups=labels).exact


def test_copies_are_a_fault_only_across_groups():
    x, labels = stretched(40, 8, by=5).repeat(5, 1), torch.arange(40).repeat(5)
    assert ts.symmetry_test(x, groups=labels).exact
    with pytest.warns(ts.SymmetryWarning, match="duplicates"):
        ts.symmetry_test(torch.randn(20, 8).repeat(10, 1), groups=torch.arange(200) % 50)
    assert ts.symmetry_test(x, groups=labels, augmented=x).pvalue == 1
    assert ts.symmetry_test(0 * x, groups=labels).pvalue == 1


def test_zero_rows_of_a_batch_keep_their_labels():
    x, labels = series(2, 30, 5, 3, 0.9)
    x, kept = x + 3, torch.arange(150) >= 12
    x[0, :7], x[1, 7:12] = 0, 0
    options = {"center": torch.full((3,), 3.0), "generator": 0}
    with pytest.warns(ts.SymmetryWarning, match="left out 12 rows"):
        found = ts.symmetry_test(x, groups=labels, **options)
    expected = ts.symmetry_test(x[:, kept], groups=labels[kept], **options)
    torch.testing.assert_close(found.zeta, expected.zeta)


def test_the_printed_sizes_leave_out_the_pairs_inside_a_group():
    labels = labels_of([1, 4] * 6)
    x = torch.randn(12, 16)[labels] + 0.1 * torch.randn(len(labels), 16) + 3
    u, apart = torch.nn.functional.normalize(x.double()), labels[:, None] != labels
    found = effect_sizes(Inputs(labelled(Rows.of(x), labels), None, Options.of(), Seeds(0)))
    assert float(found["offset"]) == pytest.approx(float((u @ u.T)[apart].mean()))
    expected = reference.effective_dimension_between(u, labels)
    assert float(found["spread"]) == pytest.approx(min(16, expected), rel=1e-4)


def test_a_bandwidth_is_learned_on_whole_groups():
    """Inside a group the rows are 0.01 apart, which a narrow kernel would take for structure."""
    labels = labels_of([10] * 80)
    x = stretched(80, 3, by=3)[labels] + 0.01 * torch.randn(800, 3)
    result = ts.symmetry_test(x, groups=labels, bandwidth="learned")
    assert result.bandwidth > reference.median_rule(x) / 6
    assert result.pvalue <= 0.05


def test_a_first_look_keeps_groups_whole(monkeypatch):
    for name, value in {"SLOW": 0, "LOOK_SAVES": 1e-9, "LOOK_BLOCK": 32}.items():
        monkeypatch.setattr(thresholds, name, value)
    x, labels = series(40, 30, 8, 3, 0.95)
    assert ts.symmetry_test(x[0] + 3, groups=labels).first_look
    rate = rejection_rate(ts.symmetry_test(x, groups=labels))
    assert rate <= 0.05 + ERRORS * math.sqrt(0.05 * 0.95 / len(x))


def test_a_rejection_of_rows_in_sequence_names_groups():
    x, labels = series(3, 10, 40, 8, 0.9)
    for rows in (x, x[0], x[0] + 30):
        assert "groups=" in str(ts.symmetry_test(rows))
    padded = torch.cat([stretched(300, 8, by=3), torch.zeros(100, 8)])
    for rows in (x[0, torch.randperm(400)], stretched(400, 8, by=3) + 1, padded):
        assert "groups=" not in str(ts.symmetry_test(rows))
    assert "groups=" not in str(ts.symmetry_test(x[0] + 3, groups=labels))


def test_differences_do_not_depend_on_the_order_inside_a_group():
    labels = torch.arange(240) // 8
    x = (3 + torch.randn(100, 30, 8, 3)).sort(2).values.flatten(1, 2)[..., :1]
    x = torch.cat([x, 3 + torch.randn(100, 240, 2)], -1)  # sorted by the first column
    assert_level(ts.symmetry_test(x, groups=labels, center="differences", n_resamples=99))

    by_position = torch.randn(240, 16) + 5 * torch.randn(8, 16).repeat(30, 1)
    assert ts.symmetry_test(by_position, groups=labels, center="differences").pvalue <= 0.01


def test_rows_without_a_partner_are_not_counted_as_tested():
    labels = labels_of([100] + [2] * 14)
    result = ts.symmetry_test(torch.randn(128, 3), groups=labels, center="differences")
    assert result.n_tested == 28
    assert "Only 28 rows had a partner" in str(result)


def test_groups_that_were_fitted_one_by_one():
    x, labels = series(1, 12, 20, 8, 0.5)
    each = x.view(12, 20, 8) - x.view(12, 20, 8).mean(1, keepdim=True)
    scaled = (each / each.std(1, keepdim=True)).flatten(0, 1)
    for center in (None, "differences"):
        with pytest.warns(ts.SymmetryWarning, match="standardised.*may be false"):
            assert not ts.symmetry_test(scaled, groups=labels, center=center).exact
    assert ts.symmetry_test(scaled, groups=labels, symmetry="coordinate").exact
    left, _, right = torch.linalg.svd(each, full_matrices=False)
    assert ts.symmetry_test((left @ right).flatten(0, 1), groups=labels).exact


def test_labels_of_several_parts():
    x, (a, b) = torch.randn(36, 3), torch.stack([torch.arange(36) // 12, torch.arange(36) % 4])
    table = pd.DataFrame({"a": a, "b": b.float()})
    for labels in (
        zip(a, b, strict=True),
        torch.stack([a, b], 1).tolist(),
        table.set_index(["a", "b"]).index,
    ):
        assert ts.symmetry_test(x, groups=labels).n_groups == 12
    table.loc[5, "b"] = math.nan
    for labels in (table.itertuples(index=False), table.set_index(["a", "b"]).index):
        with pytest.raises(ValueError, match="no label for row 5"):
            ts.symmetry_test(x, groups=labels)
