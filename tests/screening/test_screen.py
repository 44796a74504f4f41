import io
import itertools

import numpy as np
import pytest
import torch
from scipy import special, stats
from torch.nn.functional import normalize

import torchsphere as ts
from benchmarks import screen as benchmark
from benchmarks.counting import Operators, Reads, as_on_an_accelerator
from torchsphere._kernels.gegenbauer import harmonics
from torchsphere._screening import pvalues as ranking
from torchsphere._screening.sums import SUMS, prefix_sums, third_moments

from ..reference import ERRORS, assert_mean


def ragged(m, d=3, shortest=2, longest=30):
    return [torch.randn(n, d) for n in torch.randint(shortest, longest + 1, (m,)).tolist()]


def kernel(degree, d, cosines):
    if d == 2:
        return 2 * special.eval_chebyt(degree, cosines)
    polynomial = special.gegenbauer(degree, d / 2 - 1)
    return harmonics(degree, d) * polynomial(cosines) / polynomial(1)


@pytest.mark.parametrize("d", [2, 3, 5, 6, 40])
def test_the_sums_are_those_of_scipy_s_polynomials(d):
    u, i = normalize(torch.randn(1, 120, d), dim=-1), np.arange(120)
    weights = (np.ones((120, 120)), (i[:, None] + i) / 2, i[:, None] * i)
    cosines = (u[0] @ u[0].T).double().numpy()
    for found, (degree, power) in zip(prefix_sums(u)[:, 0], SUMS, strict=True):
        terms = kernel(degree, d, cosines) * weights[power] * (1 - np.eye(120))
        for n in (2, 50, 120):
            deviation = np.sqrt(2 * harmonics(degree, d)) * n ** (1 + power)
            assert found[n - 1] == pytest.approx(terms[:n, :n].sum(), abs=2e-3 * deviation)


def test_the_third_moments():
    cosines = normalize(torch.randn(20_000, 4))[:, 0].double().numpy()
    for degree, moment in enumerate(third_moments(4), 1):
        assert_mean(torch.tensor(kernel(degree, 4, cosines) ** 3), moment)


def test_the_ranking_counts_what_a_loop_counts(monkeypatch):
    drawn, combined = [], ranking.ScreenStatistic.combined
    monkeypatch.setattr(
        ranking.ScreenStatistic, "combined", lambda *x: (drawn.append(combined(*x)), drawn[-1])[1]
    )
    screen = ts.symmetry_screen(ragged(200), n_resamples=999)
    null, lengths = torch.cat(drawn[1:]), screen.n.unique().tolist()
    for p, value, n in zip(screen.pvalue, screen.statistic, screen.n, strict=True):
        assert p == (1 + int((null[:, lengths.index(n)] >= value).sum())) / 1000
    np.testing.assert_allclose(screen.qvalue, stats.false_discovery_control(screen.pvalue))
    assert torch.equal(screen.rejected, screen.qvalue <= 0.05)


def sorted_unit_rows(x):
    """Their norms tie exactly, and they come in the order of a coordinate."""
    u = normalize(x.double(), dim=-1)
    return u.take_along_dim(u[..., :1].argsort(1), 1)


LAWS = {
    "Gaussian": (lambda x: x, None),
    "Cauchy": (lambda x: x / torch.randn(*x.shape[:2], 1), None),
    "zero rows": (lambda x: x * (torch.rand(*x.shape[:2], 1) < 0.7), None),
    "sorted unit rows": (sorted_unit_rows, None),
    "sorted, with an unknown center": (lambda x: sorted_unit_rows(x) + 3, "differences"),
}


@pytest.mark.slow
@pytest.mark.parametrize("law", LAWS)
@pytest.mark.parametrize(("n", "d"), [(2, 2), (4, 3), (25, 2), (12, 16)])
def test_the_level_far_into_the_tail(law, n, d):
    (draw, center), m = LAWS[law], 100_000
    x = draw(torch.randn(m, n * (2 if center else 1), d))
    screen = ts.symmetry_screen(x, center=center, n_resamples=m)
    p = screen.pvalue[screen.n >= 2]
    for level in (0.3, 0.01, 0.001, 0.0002):
        # The shared simulation has an error of its own, of the same size.
        error = (level * (1 - level) * (1 / len(p) + 1 / m)) ** 0.5
        assert float((p <= level).double().mean()) == pytest.approx(level, abs=ERRORS * error)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the smallest possible")
@pytest.mark.parametrize("faulty", [0, 40])
def test_the_false_discovery_rate(faulty):
    shares = []
    for _ in range(300):
        x = torch.randn(200, 20, 3) + 0.8 * (torch.arange(200) < faulty)[:, None, None]
        found = ts.symmetry_screen(x, torch.randint(5, 21, (200,)), fdr=0.2).rejected
        shares.append(found[faulty:].sum() / found.sum().clamp(min=1))
    shares = torch.stack(shares)
    assert shares.mean() <= 0.2 * (1 - faulty / 200) + ERRORS * shares.std() / 300**0.5
    assert shares.mean() > 0.05


@pytest.mark.parametrize(
    ("fault", "cause"),
    [*zip(benchmark.FAULTS, ("spread", "offset", "corners", "norms"), strict=True)],
)
def test_a_handful_of_clear_faults_is_found_with_its_cause(fault, cause, device):
    sets = ragged(300) + [fault(torch.randn(1000, 3)) for _ in range(5)]
    screen = ts.symmetry_screen([x.to(device) for x in sets])
    assert screen.rejected[300:].all()
    assert {max(screen.parts, key=lambda k: screen.parts[k][i]) for i in range(300, 305)} == {cause}
    assert f"{cause}: " in str(screen).splitlines()[4]


@pytest.mark.parametrize("d", [3, 32])
def test_a_strong_offset_is_not_named_for_the_higher_degrees_that_it_raises(d):
    assert "offset in 1" in str(ts.symmetry_screen([torch.randn(50, d) + 3]))


@pytest.mark.filterwarnings("ignore:.*nested tensors")
def test_every_form_of_input_gives_the_same_result():
    sets = [*ragged(20, 6), torch.zeros(0, 6)]
    lengths = [len(x) for x in sets]
    padded = torch.nn.utils.rnn.pad_sequence(sets, batch_first=True, padding_value=torch.nan)
    forms = [
        ([x.double().numpy() for x in sets],),
        (tuple(x.tolist() for x in sets),),
        (torch.nested.nested_tensor(sets),),
        (torch.nested.nested_tensor(sets, layout=torch.jagged, requires_grad=True),),
        (np.array([x.numpy() for x in sets], dtype=object),),
        (padded, lengths),
        (padded.numpy(), torch.tensor(lengths)),
        ([1e200 * x.double() for x in sets],),
    ]
    expected = ts.symmetry_screen(sets, generator=0)
    for form in forms:
        torch.testing.assert_close(ts.symmetry_screen(*form, generator=0).pvalue, expected.pvalue)
    centers = torch.randn(21, 6)
    moved = [x.double() + center for x, center in zip(sets, centers, strict=True)]
    found = ts.symmetry_screen(moved, center=centers, generator=0)
    torch.testing.assert_close(found.pvalue, expected.pvalue)


def test_a_short_data_set_gets_1_and_a_note():
    screen = ts.symmetry_screen([torch.ones(1, 3), torch.randn(9, 3), torch.zeros(5, 3), []])
    assert screen.pvalue[[0, 2, 3]].tolist() == [1, 1, 1]
    assert "p = 1: data sets 0, 2, 3" in str(screen)
    assert ts.symmetry_screen([torch.randn(3, 2)], center="differences").pvalue == 1


def test_duplicates_that_matter_get_a_warning():
    sets = ragged(5, shortest=100, longest=100)
    sets[1][0] = sets[1][1]
    ts.symmetry_screen(sets)
    sets[3] = sets[3][:20].repeat(3, 1)
    with pytest.warns(ts.SymmetryWarning, match=r"duplicate rows.* 1 data sets \(3\)"):
        assert "duplicate" in str(ts.symmetry_screen(sets))


def test_it_says_how_many_resamples_a_clear_fault_needs():
    sets = [torch.randn(60, 3) + 2, *ragged(199)]
    with pytest.warns(ts.SymmetryWarning, match="data sets 0: use n_resamples=4000"):
        assert "smallest possible" in str(ts.symmetry_screen(sets, n_resamples=99))
    assert ts.symmetry_screen(sets, n_resamples=4000).rejected[0]


def test_a_slow_call_warns_before_any_work():
    with pytest.raises(ts.SymmetryWarning, match="slow.*symmetry_test"):
        ts.symmetry_screen(torch.full((2, 4000, 64), torch.nan), n_resamples=10**5)


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ([[torch.ones(3, 2), torch.ones(4, 2) / 0]], {}, "data set 1 has NaN or infinity in row 0"),
        ([[torch.ones(3, 2), torch.ones(3, 4)]], {}, r"data set 1 .* \(3, 4\)"),
        ([[torch.ones(3, 2), torch.ones(5000, 2)]], {}, "data set 1 has 5,000 rows.*symmetry_test"),
        ([torch.ones(9, 2)], {}, "use symmetry_test"),
        ([torch.ones(2, 9, 1)], {}, "at least 2 dimensions"),
        ([[torch.ones(3, 2), torch.ones(4, 2)], [3, 4]], {}, "drop it"),
        ([[]], {}, "no rows"),
        ([torch.ones(2, 9, 2), [3, 10]], {}, r"lengths\[1\] is 10"),
        ([torch.ones(2, 9, 2), torch.ones(2, 9)], {}, r"mask.sum\(1\)"),
        ([torch.ones(2, 9, 2)], {"center": "median"}, "'differences'"),
        ([torch.ones(2, 9, 2)], {"center": torch.ones(3, 2)}, "one for each data set"),
        ([torch.ones(2, 9, 2)], {"fdr": 5}, "between 0 and 1"),
    ],
)
def test_bad_input(arguments, options, message):
    with pytest.raises(ValueError, match=message):
        ts.symmetry_screen(*arguments, **options)


@pytest.mark.filterwarnings("ignore:.*nested tensors")
def test_the_single_test_points_here():
    sets = [torch.randn(5, 3), torch.randn(6, 3)]
    for x in (sets, [x.numpy() for x in sets], torch.nested.nested_tensor(sets)):
        with pytest.raises((TypeError, ValueError), match="use symmetry_screen$"):
            ts.symmetry_test(x)


def test_operators_and_reads_do_not_grow_with_the_distinct_lengths():
    x, counts = torch.randn(100, 40, 3), []
    with as_on_an_accelerator():
        for distinct, _ in itertools.product((1, 30), range(2)):  # the first makes the constants
            with Reads() as reads, Operators() as seen:
                ts.symmetry_screen(x, 40 - torch.arange(100) % distinct)
            counts.append((seen.count, reads.count))
    assert counts[1] == counts[3]


def test_the_result_is_plotted_and_pickled():
    screen = ts.symmetry_screen([torch.randn(50, 3) + 2, *ragged(9)], generator=0)
    threshold = ts.plots.plot_screen(screen).get_lines()[3].get_ydata()
    np.testing.assert_allclose(threshold, 0.005 * np.arange(1, 11))
    torch.save(screen, file := io.BytesIO())
    assert str(torch.load(io.BytesIO(file.getvalue()), weights_only=True)) == str(screen)
