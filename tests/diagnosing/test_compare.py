import json
import re

import numpy as np
import pandas as pd
import pytest
import torch

import torchsphere as ts
from torchsphere._cli.main import main
from torchsphere._data.bundles import Bundles
from torchsphere._data.rows import Rows
from torchsphere._diagnosing import jackknife
from torchsphere._diagnosing.gate import failures

from ..reference import ERRORS

SCORES = ("zeta", "mean_cosine", "effective_dimension", "isoscore", "rankme")


def anisotropic(n, d, freedom=None):
    x = torch.randn(n, d) * torch.arange(1, d + 1) ** -0.5
    return 0.2 + (x / torch.randn(n, freedom).square().mean(1, True).sqrt() if freedom else x)


def scores_of(x):
    found = ts.isotropy(x)
    return torch.stack([ts.zeta(x, estimator="analytic"), *(getattr(found, s) for s in SCORES[1:])])


@pytest.mark.parametrize("shape", [(205, 12), (65, 200)])
def test_the_scores_and_their_jackknife_against_plain_recomputation(shape, device):
    x = anisotropic(*shape).double().to(device)
    found = ts.compare({"x": x})
    torch.testing.assert_close(torch.cat([found.scores[s] for s in SCORES]), scores_of(x).cpu())
    rows, numbers, bundles = Rows.of(x), torch.arange(len(x)), Bundles.of_rows(len(x), 20)
    groups = [(numbers % 20 == g) & (numbers < len(x) - 5) for g in range(20)]
    left_out = torch.stack([scores_of(x[~group]) for group in groups], 1)
    expected = jackknife.Replicates.of(left_out[:, 0], left_out, bundles).deviations
    torch.testing.assert_close(
        jackknife.score_replicates(rows, bundles, int).deviations,
        expected[1:],
        atol=1e-4,
        rtol=1e-4,
    )
    zeta = jackknife.zeta_replicates(rows, bundles).deviations
    assert (zeta - expected[0]).norm() < 0.03 * expected[0].norm()


@pytest.mark.filterwarnings("ignore:Rows with very large norms")
@pytest.mark.slow
def test_coverage_of_independent_differences_on_heavy_tails():
    found = ts.compare({str(i): anisotropic(200, 12, 5) for i in range(300)})
    for score in SCORES:
        ends = torch.tensor(
            [found.difference(score, str(i), str(i + 1))[1:] for i in range(0, 300, 2)]
        )
        covered = float(((ends[:, 0] <= 0) & (ends[:, 1] >= 0)).double().mean())
        assert covered == pytest.approx(0.95, abs=ERRORS * (0.95 * 0.05 / 150) ** 0.5), score


@pytest.mark.slow
def test_near_symmetry_the_errors_are_not_too_small():
    found = ts.compare({str(i): torch.randn(100, 32) for i in range(60)})
    for score in SCORES:
        assert found.standard_errors[score].quantile(0.1) > 0.5 * found.scores[score].std(), score


def test_the_same_inputs_show_a_change_far_below_either_error():
    x = anisotropic(500, 16)
    found = ts.compare({"before": x, "after": x * torch.tensor([1.003] + [1] * 15), "same": x})
    estimate, low, high = found.difference("effective_dimension", "after", "before")
    assert low < estimate < high < 0
    assert -estimate < found.standard_errors["effective_dimension"].min() / 5
    after, same = str(found).splitlines()[3:5]
    assert ("<" in after, "<" in same or ">" in same) == (True, False)
    assert found.difference("rankme", "same", "before") == (0, 0, 0)


def test_unequal_sizes_blocks_and_the_outputs(monkeypatch):
    monkeypatch.setattr(jackknife, "_ALL_PAIRS", 1000)
    monkeypatch.setattr(jackknife, "_BLOCK", 500)
    x = anisotropic(3000, 100)
    names = ["encoder.layer.output.10", "encoder.layer.output.11", "encoder.pooler"]
    found = ts.compare(dict(zip(names, [x, anisotropic(150, 100), x[:, :7].numpy()], strict=True)))
    for score in SCORES:  # RankMe alone would differ by dozens of errors at unequal n
        estimate, _, high = found.difference(score, *names[:2])
        assert abs(estimate) < ERRORS / 2 * (high - estimate), score
    assert abs(found.scores["zeta"][0] - scores_of(x)[0]) < found.standard_errors["zeta"][0]
    assert max(map(len, str(found).splitlines())) <= 80
    assert "each is of 150 random rows" in str(found)
    frame = pd.DataFrame(json.loads(json.dumps(found.to_dict())))
    assert (frame["n"].tolist(), frame["d"].tolist()) == ([3000, 150, 3000], [100, 100, 7])
    assert len(ts.plots.plot_comparison(found).axes) == 5


def test_untidy_rows():
    x = anisotropic(400, 8)
    zeros, long = x * (torch.arange(400) >= 20)[:, None], torch.cat([x[:5] * 100, x])
    with pytest.warns(ts.SymmetryWarning) as caught:
        found = ts.compare({"x": x, "zeros": zeros, "long": long, "twice": x.repeat(2, 1)})
    said = " ".join(str(warning.message) for warning in caught)
    assert all(words in said for words in ("20 in zeros", "5 in long", "400 in twice"))
    assert "heavy tail" in str(found)
    assert "heavy tail" not in str(ts.compare({"x": x}))
    assert found.difference("effective_dimension", "zeros", "x") == (0, 0, 0)


@pytest.mark.filterwarnings("ignore::torchsphere.SymmetryWarning")
def test_a_collapse_has_finite_scores():
    found = ts.compare(
        {"x": anisotropic(50, 8), "one": torch.ones(50, 8), "zero": torch.zeros(50, 99)}
    )
    assert all(
        v.isfinite().all() for v in (*found.scores.values(), *found.standard_errors.values())
    )
    assert found.scores["effective_dimension"][1:].tolist() == [0, 0]
    assert found.scores["mean_cosine"][1:].tolist() == pytest.approx([1, 0])


def test_bad_calls():
    x = torch.randn(20, 3)
    for samples, message in [
        ([x], "must map"),
        ({"a": x[None]}, "'a' must have shape"),
        ({"a": x / 0}, "'a' has infinity"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            ts.compare(samples)
    with pytest.raises(ValueError, match=r"no sample 'b': use one of \['a'\]"):
        ts.compare({"a": x}).difference("zeta", "a", "b")


def test_the_command_guards_a_release(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    x = anisotropic(600, 16)
    for name, rows in {"old": x, "near": x + 0.002, "worse": x + 0.2, "better": x - 0.2}.items():
        np.save(name, rows)

    def status(*words):
        return main(["compare", "old.npy", *words])

    assert status("near.npy", "better.npy", "--fail-if-worse", "--plot", "a.png") == 0
    assert status("near.npy", "--fail-if-worse", "--tolerance", "0") == 1
    assert "near.npy is less isotropic than old.npy: mean cosine" in capsys.readouterr().out
    assert status("worse.npy", "--json") == 0
    found = json.loads(capsys.readouterr().out)
    expected = ts.compare({"old": x.double(), "worse": (x + 0.2).double()})
    assert found["differences"]["worse.npy"]["zeta"] == pytest.approx(
        expected.difference("zeta", "worse", "old")
    )
    assert (status("worse.npy", "--fail-if-worse"), status("none.npy")) == (1, 2)
    assert (tmp_path / "a.png").exists()


@pytest.mark.parametrize(
    ("options", "ceiling"), [({}, 18), ({"center": "median", "n_resamples": 99}, 10)]
)
def test_the_test_s_printout_tells_models_apart(options, ceiling):
    x = torch.nn.functional.normalize(anisotropic(600, 48))
    result, scores = ts.symmetry_test(x, **options), ts.isotropy(x)
    assert f"saturate near {ceiling}" in str(result)
    assert max(result.parts.values()) == pytest.approx(result._ceiling, rel=0.03)
    assert float(result._sizes["spread"]) == pytest.approx(
        float(scores.effective_dimension), rel=0.2 if options else 0.02
    )
    assert options or f"at its ceiling: mean cosine {scores.mean_cosine:.3f}" in str(result)
    assert any("directions fill" in text.get_text() for text in ts.plots.plot_parts(result).texts)
    assert "ceiling" not in str(ts.symmetry_test(torch.randn(600, 48), **options))


@pytest.fixture
def gate(tmp_path, capsys):
    def run(first, later, *flags):
        for name, rows in (("a", first), ("b", later)):
            np.save(tmp_path / name, rows)
        status = main(["compare", str(tmp_path / "a.npy"), str(tmp_path / "b.npy"), *flags])
        return status, "".join(capsys.readouterr())

    return run


@pytest.mark.parametrize("zeros", [1, 90, 270, 296])
def test_a_candidate_that_has_gained_zero_rows_is_worse(zeros, gate):
    x = anisotropic(300, 8)
    candidate = x * (torch.arange(300) >= zeros)[:, None]
    status, said = gate(x, candidate, "--fail-if-worse")
    assert (status, f"more zero rows than a.npy: {zeros} of 300" in said) == (1, True)
    assert ("too many to leave out" if zeros == 296 else "were left out") in said
    assert ("were left out" in said) == (zeros != 296)
    assert gate(candidate, candidate, "--fail-if-worse")[0] == 0
    assert "more zero rows" not in gate(candidate, candidate.repeat(2, 1), "--fail-if-worse")[1]


@pytest.mark.slow
@pytest.mark.parametrize("later_rows", [150, 200])
def test_independent_samples_fail_for_zero_rows_only_beyond_chance(later_rows, gate):
    def fails(share):
        shapes = ((200, 0.01), (later_rows, share))
        samples = (torch.randn(n, 8) * (torch.rand(n, 1) > p) for n, p in shapes)
        return "more zero rows" in gate(*samples, "--fail-if-worse")[1]

    assert sum(fails(0.01) for _ in range(20)) <= 20 / 60 + 4 * (20 / 60) ** 0.5
    assert fails(0.15)


def test_the_overlap_catches_what_the_scores_cannot(gate):
    x = anisotropic(300, 16)
    shuffled = x[torch.randperm(300)]
    status, said = gate(x, shuffled, "--fail-if-worse")
    assert (status, "Not checked" in said, "--min-overlap" in said) == (0, True, True)
    assert gate(x, shuffled, "--fail-if-worse", "--min-overlap", "0.9")[0] == 1
    assert gate(x, x.half(), "--min-overlap", "0.9")[0] == 0
    status, said = gate(x, x.sign(), "--min-overlap", "0.9", "--json")
    expected = ts.knn_overlap(x.double(), x.sign().double()).value
    assert (status, json.loads(said)["overlap"]["b.npy"]["value"]) == (1, expected)
    assert gate(x, x[1:], "--min-overlap", "0.9")[0] == gate(x, x, "--min-overlap", "90")[0] == 2
    twice = torch.cat([x[:50], x])
    noisy = twice + 0.001 * torch.randn_like(twice)  # whose duplicates are no longer that
    assert gate(twice, noisy, "--min-overlap", "0.9", "--drop-duplicates")[0] == 0


@pytest.mark.filterwarnings("ignore::torchsphere.SymmetryWarning")
@pytest.mark.parametrize("axis", [0, 60, 127])
def test_one_very_long_row_does_not_raise_the_effective_dimension(axis):
    x = torch.randn(300, 128) * torch.linspace(1, 0.05, 128) ** 3
    spoilt = torch.cat([30 * x[:1].norm() * torch.eye(128)[axis, None], x[1:]])
    compared = ts.compare({"clean": x, "long": spoilt}).scores["effective_dimension"]
    batch = ts.isotropy(torch.stack([x, spoilt, spoilt.flip(0)])).effective_dimension
    for clean, *long in (compared, batch):
        assert max(long) < 1.2 * clean


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::torchsphere.SymmetryWarning")
def test_false_alarms_with_skewed_rows_of_unequal_number():
    alarms, count = 0, 300
    for _ in range(count):
        samples = [
            Rows.of(torch.randn(n, 32).exp() / torch.arange(1, 33).sqrt()) for n in (60, 600)
        ]
        comparison = ts.compare(dict(zip("ab", samples, strict=True)))
        alarms += bool(failures(comparison, samples, 0.0, 0))
    assert alarms / count < 0.05 + ERRORS * (0.05 * 0.95 / count) ** 0.5


def test_a_long_wait_is_announced_at_once_and_an_endless_one_refused():
    with pytest.raises(ts.SymmetryWarning, match="comparison will be slow.* minutes"):
        ts.compare({"x": torch.ones(1).expand(8000, 8000)})
    with pytest.raises(ValueError, match="limit of 16,384"):
        ts.compare({"x": torch.ones(1).expand(30_000, 30_000)})


def test_rows_centered_by_their_own_mean_differ_by_their_number():
    many, few = (x - x.mean(0) for x in (torch.randn(120, 200), torch.randn(30, 200)))
    with pytest.warns(ts.SymmetryWarning, match="own mean"):
        ts.compare({"many": many, "few": few})
    ts.compare({"many": many + 1, "few": few})


@pytest.mark.parametrize(("d", "in_the_guide"), [(8, 0.24), (768, 0.27)])
@pytest.mark.slow
def test_d_times_zeta_compares_across_widths(d, in_the_guide):
    found = ts.compare({"half dead": torch.randn(1000, d) * (torch.arange(d) < d // 2)})
    error = d * float(found.standard_errors["zeta"])
    assert abs(d * float(found.scores["zeta"]) - in_the_guide) < ERRORS * error + 0.005


def test_the_table_ends_with_what_clearly_changed():
    x = torch.randn(2000, 8)

    def summary(**samples):
        return " ".join(str(ts.compare(samples)).split("95%.\n")[1].split())

    assert summary(a=x, b=x.clone()) == "No score is clearly above or below that of a."
    changed = summary(a=x, b=x * (torch.arange(8) < 4) + 2**-0.5, c=x)
    assert re.match(
        r"From a to b, the mean cosine rose from 0.00 to 0.5., and the effective dimension fell "
        r"from 8.0 to 4.0",
        changed,
    )
