import sys

import matplotlib.pyplot as plt
import pytest
import torch

import torchsphere as ts
from torchsphere import plots

from ..reference import stretched

pytestmark = pytest.mark.slow


@pytest.fixture(autouse=True)
def _closed():
    yield
    plt.close("all")


def test_null_distribution_shows_every_resample_and_the_observed_value():
    result = ts.symmetry_test(torch.randn(50, 3), method="rotation", stop_after=20)
    ax = plots.plot_null(result)
    assert sum(bar.get_height() for bar in ax.patches) == result.n_resamples
    assert ax.lines[-1].get_xdata()[0] == result.statistic


def test_bandwidths_are_drawn_in_order():
    result = ts.symmetry_test(stretched(50, 3), bandwidth=[2.0, 0.5, 1.0])
    (line,) = plots.plot_bandwidths(result).lines
    assert list(line.get_xdata()) == [0.5, 1, 2]
    assert list(line.get_ydata()) == result.zscore[[1, 2, 0]].tolist()


def test_parts_are_drawn_with_the_critical_value():
    result = ts.symmetry_test(stretched(300, 8))
    ax = plots.plot_parts(result)
    assert [bar.get_height() for bar in ax.patches] == [float(z) for z in result.parts.values()]
    assert ax.patches[0].get_facecolor() != ax.patches[1].get_facecolor()
    assert ax.lines[0].get_ydata()[0] == result.critical_value()
    with pytest.raises(ValueError, match="no parts"):
        plots.plot_parts(ts.symmetry_test(stretched(30, 3), statistic="zeta"))


def test_explanation_shows_the_parts():
    found = ts.explain(stretched(200, 3))
    bars = plots.plot_explanation(found).axes[0].patches
    assert [bar.get_height() for bar in bars] == found.parts.tolist()


@pytest.mark.parametrize("x", [torch.zeros(20, 2), torch.arange(600.0).view(200, 3)])
@pytest.mark.slow
def test_report_draws_extreme_results_and_opens_no_window(x, tmp_path):
    figure = plots.plot_report(ts.symmetry_test(x), ts.explain(x))
    figure.savefig(tmp_path / "report.png")
    assert len(figure.axes) == 6
    assert not plt.get_fignums()


def test_batches_and_a_missing_extra_are_explained(monkeypatch):
    with pytest.raises(ValueError, match="one data set"):
        plots.plot_null(ts.symmetry_test(torch.randn(2, 20, 3)))
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match=r"pip install '\.\[plot\]'"):
        plots.plot_null(ts.symmetry_test(torch.randn(20, 3)))
