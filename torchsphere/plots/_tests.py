"""Pictures of a test and of a screen."""

import functools
from typing import TYPE_CHECKING

import torch
from scipy import special
from torch import Tensor

from .._diagnosing.explanation import Explanation
from .._screening.result import Screen
from .._testing.results.result import SymmetryResult
from ._canvas import BLUE, GREY, PANEL, RED, bare_figure, check_single, host, label, new_axes
from ._diagnoses import draw_explanation

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def plot_null(result: SymmetryResult, ax: "Axes | None" = None) -> "Axes":
    """Draw the null distribution, with the 5% critical value and the observed statistic.

    Args:
        result: a test of one data set.
        ax: the axes to draw on. By default they are those of a new pyplot figure.

    Returns:
        The axes.

    Raises:
        ValueError: if the result holds a batch of data sets.

    Examples:
        >>> result = ts.symmetry_test(torch.randn(100, 4) + 1)
        >>> ax = ts.plots.plot_null(result)
    """
    check_single(result.pvalue)
    ax = ax or new_axes(1)[0]
    null = host(result.null_distribution[: int(result.n_resamples)])
    critical, observed = float(result.critical_value()), float(result.statistic)
    low, high = float(null.min()), float(null.max())
    # A far larger statistic would squeeze the histogram into a line, so it gets an arrow.
    beyond = observed > high + 2 * (high - low) > high
    ax.hist(null.numpy(), bins=40, color=GREY, label="resamples")
    ax.axvline(critical, color="black", linestyle=":", label="5% critical value")
    if beyond:
        ax.set_xlim(right=high + 0.5 * (high - low))
        arrow = {"arrowstyle": "->", "color": RED, "linewidth": 2}
        text = f"observed\n{observed:.3g}"
        ax.annotate(
            text, (1, 0.3), (0.68, 0.3), "axes fraction", arrowprops=arrow, color=RED, va="center"
        )
    else:
        ax.axvline(observed, color=RED, linewidth=2, label="observed")
    ax.ticklabel_format(axis="x", scilimits=(-2, 4), useMathText=True)
    name = "estimate of ζ" if result.zeta.numel() == 1 and not result.parts else "combined score"
    ax.set_ylim(top=1.35 * ax.get_ylim()[1])
    ax.legend(loc="upper right", fontsize="small", framealpha=0.9, edgecolor="none")
    return label(ax, f"Null distribution: p = {float(result.pvalue):.3g}", name, "resamples")


def plot_parts(result: SymmetryResult, ax: "Axes | None" = None) -> "Axes":
    """Draw the z-score of each part of the omnibus statistic. Those that stand out are blue.

    If any has saturated, the bars of single causes are labelled with their effect sizes.

    Args:
        result: a test of one data set.
        ax: the axes to draw on. By default they are those of a new pyplot figure.

    Returns:
        The axes.

    Raises:
        ValueError: if the result holds a batch, or is of `statistic="zeta"`.

    Examples:
        >>> result = ts.symmetry_test(torch.randn(100, 4) + 1)
        >>> ax = ts.plots.plot_parts(result)
    """
    check_single(result.pvalue)
    if not result.parts:
        raise ValueError("this result has no parts: test with statistic='omnibus'")
    ax = ax or new_axes(1)[0]
    colors = [BLUE if clear else GREY for clear in result.causes().values()]
    bars = ax.bar(
        list(result.parts), [float(zscore) for zscore in result.parts.values()], color=colors
    )
    critical = float(result.critical_value())
    ax.axhline(critical, color="black", linestyle=":", label="5% critical value")
    ax.axhline(0, color="black", linewidth=0.8)
    if result._at_ceiling():
        ax.axhline(result._ceiling, color=RED, linestyle="--", linewidth=1, label="ceiling")
    if result._at_ceiling() and result._sizes:
        labels = [result._meaning(name, briefly=True) for name in result.parts]
        box = {"facecolor": "white", "edgecolor": "none", "pad": 1.5}
        for text in ax.bar_label(bars, labels, label_type="center", fontsize="x-small", bbox=box):
            text.set_visible(bool(text.get_text()))
    ax.margins(y=0.25)
    ax.legend(loc="upper right", fontsize="small", frameon=False, ncols=2)
    return label(ax, "Which parts stand out", "", "z-score")


def plot_bandwidths(result: SymmetryResult, ax: "Axes | None" = None) -> "Axes":
    """Draw the z-score at each bandwidth. Test with a long list of them for a full curve.

    Args:
        result: a test of one data set.
        ax: the axes to draw on. By default they are those of a new pyplot figure.

    Returns:
        The axes.

    Raises:
        ValueError: if the result holds a batch of data sets.

    Examples:
        >>> result = ts.symmetry_test(torch.randn(100, 4) + 1, bandwidth=[0.5, 1, 2, 4])
        >>> ax = ts.plots.plot_bandwidths(result)
    """
    check_single(result.pvalue)
    ax = ax or new_axes(1)[0]
    sigma, order = host(result.bandwidth).sort()
    ax.axhspan(-2, 2, color=GREY, alpha=0.5, linewidth=0, label="±2 null standard deviations")
    ax.plot(sigma.numpy(), host(result.zscore)[order].numpy(), "o-", color=BLUE)
    label(ax, "Where the asymmetry shows", "bandwidth σ", "z-score")
    ax.set_xscale("log")
    ticks = sigma[:: -(-len(sigma) // 5)].tolist()
    ax.set_xticks(ticks, [f"{tick:.3g}" for tick in ticks])
    ax.minorticks_off()
    ax.margins(y=0.25)
    ax.legend(loc="best", fontsize="small", frameon=False)
    return ax


def plot_screen(screen: Screen, ax: "Axes | None" = None) -> "Axes":
    """Draw the sorted p-values with Benjamini and Hochberg's threshold. Discoveries are blue.

    Args:
        screen: the result of `symmetry_screen`.
        ax: the axes to draw on. By default they are those of a new pyplot figure.

    Returns:
        The axes.

    Raises:
        ImportError: if matplotlib is not installed.

    Examples:
        >>> ax = ts.plots.plot_screen(ts.symmetry_screen(torch.randn(50, 20, 3)))
    """
    ax = ax or new_axes(1)[0]
    p, found = host(screen.pvalue).sort().values.numpy(), int(screen.rejected.sum())
    ranks = torch.arange(1, len(p) + 1, device="cpu").numpy()
    label(ax, f"{found:,} of {len(p):,} data sets discovered", "rank", "p-value")
    ax.loglog(ranks[found:], p[found:], ".", color=GREY, markersize=4)
    ax.plot(ranks[:found], p[:found], ".", color=BLUE, markersize=4)
    ax.plot(ranks, ranks / (len(p) + 1), ":", color="black", label="if all were symmetric")
    ax.plot(ranks, screen.fdr * ranks / len(p), color=RED, label=f"threshold for {screen.fdr:g}")
    floor = 1 / (screen.n_resamples + 1)
    ax.axhline(floor, color=GREY, linestyle="--", linewidth=1, label="smallest possible")
    ax.legend(loc="upper left", fontsize="small", frameon=False)
    return ax


def plot_report(
    result: SymmetryResult,
    explanation: Explanation | None = None,
    *,
    sweep: SymmetryResult | None = None,
) -> "Figure":
    """Draw all the pictures of a test, and of its explanation, in one figure.

    Args:
        result: a test of one data set.
        explanation: that of the same rows, for a second row of pictures.
        sweep: a test at many bandwidths, to draw the curve from in place of `result`.

    Returns:
        A figure for `savefig` or a logger. It opens no window.

    Raises:
        ValueError: if the result holds a batch of data sets.

    Examples:
        >>> result = ts.symmetry_test(torch.randn(100, 4) + 1)
        >>> figure = ts.plots.plot_report(result)
    """
    return report(result, explanation, sweep=sweep)


def report(
    result: SymmetryResult,
    explanation: Explanation | None,
    *,
    sweep: SymmetryResult | None = None,
    norms: Tensor | None = None,
    name_rows: bool = True,
) -> "Figure":
    """`norms` are in units of the standard deviation that they should have."""
    panels = [functools.partial(plot_null, result)]
    panels += [functools.partial(plot_parts, result)] if result.parts else []
    panels += [functools.partial(plot_bandwidths, sweep or result)]
    panels += [] if norms is None else [functools.partial(_draw_norms, norms, result.d)]
    columns, lines = (max(3, len(panels)), 2) if explanation else (len(panels), 1)
    figure = bare_figure(figsize=(columns * PANEL[0], lines * PANEL[1]), layout="constrained")
    rows = figure.subfigures(lines, squeeze=False)[:, 0]
    for draw, ax in zip(panels, rows[0].subplots(1, len(panels)), strict=True):
        draw(ax)
    if explanation:
        check_single(explanation.zeta)
        draw_explanation(explanation, list(rows[1].subplots(1, 3)), name_rows)
    return figure


def _draw_norms(norms: Tensor, d: int, ax: "Axes") -> "Axes":
    midranks = (torch.arange(len(norms), device="cpu").double() + 0.5) / len(norms)
    expected = special.chdtri(d, 1 - midranks.numpy()) ** 0.5
    ax.plot(expected, expected, ":", color="black", label="Gaussian")
    ax.plot(expected, host(norms).sort().values.numpy(), ".", color=BLUE, markersize=3)
    ax.legend(loc="upper left", fontsize="small", frameon=False)
    return label(ax, "Quantiles of the norms", "a Gaussian's", "observed, over std")
