"""Each claim that `explain` makes about a remedy is checked by applying that remedy."""

import itertools
import re

import pytest
import torch

import torchsphere as ts

pytestmark = pytest.mark.filterwarnings("ignore::torchsphere.SymmetryWarning")
N, D = 1000, 12


def student(freedom):
    return lambda: torch.randn(N, D) / torch.randn(N, freedom).square().mean(1, True).sqrt()


def contaminated(scatter):
    def draw():
        x = torch.randn(N, D)
        x[:40] = 200 * (torch.randn(40, D) if scatter else torch.eye(D)[0] + 0.01 * x[:40])
        return x

    return draw


LAWS = {
    "Gaussian": lambda: torch.randn(N, D),
    "t3": student(3),
    "Cauchy": student(1),
    "long rows on an axis": contaminated(False),
    "long rows anywhere": contaminated(True),
    "exponential": lambda: torch.empty(N, D).exponential_() - 1,
    "cube": lambda: torch.rand(N, D) - 0.5,
}
FAULTS = {
    "none": lambda x: x,
    "offset": lambda x: x + 1,
    "stretch": lambda x: x * torch.linspace(3, 0.5, D),
    "both": lambda x: x * torch.linspace(3, 0.5, D) + 2,
    "dead": lambda x: x * (torch.arange(D) > 1),
}


def check_claims(x):
    """Return the rows after the remedy that was advised, if there was one."""
    why = ts.explain(x)
    words, by_median = str(why), x - x.median(0).values
    if stated := re.search(r"zeta from (\S+) to (\S+)\.", words):
        measured = [float(why.zeta), max(0, float(ts.explain(by_median).zeta))]
        assert [*map(float, stated.groups())] == pytest.approx(measured, rel=0.06, abs=1e-5)
    if "no linear map will remove" in words:
        left = ts.symmetry_test(x, symmetry="elliptical", center="median", n_resamples=39)
        assert left.pvalue <= 0.05 or "weak" in words, words
    if "Dead coordinates" in words:
        assert not ts.explain(x[:, ~why.dead]).dead.any()
    if "center them" in words or "subtract each coordinate's median" in words:
        mended = x - x.mean(0) if "center them" in words else by_median
        assert ts.explain(mended).parts[0] < why.parts[0] / 2, words
        return mended

    usual = x[~why._evidence["long"]] if "without those outliers" in words else x
    whitened = ts.whitening(usual)(usual)[:, : int(why._evidence["span"])]
    spread = ts.explain(whitened).parts[1]
    if "Whitening would even it out" in words:
        assert spread < why.parts[1] / 2, words
        assert "strength=0.25" in words
        return whitened
    if "would not even it out" in words:
        assert "spread" in [k for k, v in ts.symmetry_test(whitened).causes().items() if v], words
    if "the others are even" in words:
        short = x[x.norm(dim=1) < 3 * x.norm(dim=1).quantile(0.75)]
        assert ts.explain(short).zscores[1] < 4, words
    return None


@pytest.mark.slow
@pytest.mark.parametrize(("law", "fault"), list(itertools.product(LAWS, FAULTS)))
def test_following_the_advice_does_what_it_says_and_comes_to_an_end(law, fault):
    x = FAULTS[fault](LAWS[law]())
    for step in itertools.count():
        if (x := check_claims(x)) is None:
            break
        assert step < 4
    assert step > 0 or fault in ("none", "dead") or law == "Cauchy"


def test_an_offset_beside_long_rows_is_no_skew():
    x = torch.randn(1000, 64) + 1
    x[:50, 0] += 200
    words = str(ts.explain(x))
    assert "50 rows have very large norms" in words
    assert "subtract each coordinate's median" in words
    assert "skew" not in words


def test_long_rows_on_an_axis_are_not_taken_for_odd_coordinates():
    x = torch.randn(1000, 100)
    x[:8, 0] += 100
    assert "binary" not in str(ts.explain(x))
