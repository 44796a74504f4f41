"""Pictures of results. They need matplotlib, which the `plot` extra installs."""

import functools
import textwrap
from typing import TYPE_CHECKING

import torch
from scipy import special
from torch import Tensor

from ._core.base.checks import require
from ._core.base.text import printable
from ._core.diagnosis.comparison import COMPARED, Comparison
from ._core.diagnosis.explanation import PART_TITLES, Explanation
from ._core.inference.result import SymmetryResult
from ._core.screening.result import Screen

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

__all__ = [
    "plot_bandwidths",
    "plot_comparison",
    "plot_explanation",
    "plot_null",
    "plot_parts",
    "plot_report",
    "plot_screen",
]

_GREY, _BLUE, _RED = "#b4bcc6", "#2b6cb0", "#c53030"
_PANEL = (4.0, 3.1)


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
    _check_single(result.pvalue)
    ax = ax or _new_axes(1)[0]
    null = _host(result.null_distribution[: int(result.n_resamples)])
    critical, observed = float(result.critical_value()), float(result.statistic)
    low, high = float(null.min()), float(null.max())
    # A far larger statistic would squeeze the histogram into a line, so it gets an arrow.
    beyond = observed > high + 2 * (high - low) > high
    ax.hist(null.numpy(), bins=40, color=_GREY, label="resamples")
    ax.axvline(critical, color="black", linestyle=":", label="5% critical value")
    if beyond:
        ax.set_xlim(right=high + 0.5 * (high - low))
        arrow = {"arrowstyle": "->", "color": _RED, "linewidth": 2}
        text = f"observed\n{observed:.3g}"
        ax.annotate(
            text, (1, 0.3), (0.68, 0.3), "axes fraction", arrowprops=arrow, color=_RED, va="center"
        )
    else:
        ax.axvline(observed, color=_RED, linewidth=2, label="observed")
    ax.ticklabel_format(axis="x", scilimits=(-2, 4), useMathText=True)
    name = "estimate of ζ" if result.zeta.numel() == 1 and not result.parts else "combined score"
    ax.set_ylim(top=1.35 * ax.get_ylim()[1])
    ax.legend(loc="upper right", fontsize="small", framealpha=0.9, edgecolor="none")
    return _label(ax, f"Null distribution: p = {float(result.pvalue):.3g}", name, "resamples")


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
    _check_single(result.pvalue)
    if not result.parts:
        raise ValueError("this result has no parts: test with statistic='omnibus'")
    ax = ax or _new_axes(1)[0]
    colors = [_BLUE if clear else _GREY for clear in result.causes().values()]
    bars = ax.bar(
        list(result.parts), [float(zscore) for zscore in result.parts.values()], color=colors
    )
    critical = float(result.critical_value())
    ax.axhline(critical, color="black", linestyle=":", label="5% critical value")
    ax.axhline(0, color="black", linewidth=0.8)
    if result._at_ceiling():
        ax.axhline(result._ceiling, color=_RED, linestyle="--", linewidth=1, label="ceiling")
    if result._at_ceiling() and result._sizes:
        labels = [result._meaning(name, briefly=True) for name in result.parts]
        box = {"facecolor": "white", "edgecolor": "none", "pad": 1.5}
        for text in ax.bar_label(bars, labels, label_type="center", fontsize="x-small", bbox=box):
            text.set_visible(bool(text.get_text()))
    ax.margins(y=0.25)
    ax.legend(loc="upper right", fontsize="small", frameon=False, ncols=2)
    return _label(ax, "Which parts stand out", "", "z-score")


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
    _check_single(result.pvalue)
    ax = ax or _new_axes(1)[0]
    sigma, order = _host(result.bandwidth).sort()
    ax.axhspan(-2, 2, color=_GREY, alpha=0.5, linewidth=0, label="±2 null standard deviations")
    ax.plot(sigma.numpy(), _host(result.zscore)[order].numpy(), "o-", color=_BLUE)
    _label(ax, "Where the asymmetry shows", "bandwidth σ", "z-score")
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
    ax = ax or _new_axes(1)[0]
    p, found = _host(screen.pvalue).sort().values.numpy(), int(screen.rejected.sum())
    ranks = torch.arange(1, len(p) + 1, device="cpu").numpy()
    _label(ax, f"{found:,} of {len(p):,} data sets discovered", "rank", "p-value")
    ax.loglog(ranks[found:], p[found:], ".", color=_GREY, markersize=4)
    ax.plot(ranks[:found], p[:found], ".", color=_BLUE, markersize=4)
    ax.plot(ranks, ranks / (len(p) + 1), ":", color="black", label="if all were symmetric")
    ax.plot(ranks, screen.fdr * ranks / len(p), color=_RED, label=f"threshold for {screen.fdr:g}")
    floor = 1 / (screen.n_resamples + 1)
    ax.axhline(floor, color=_GREY, linestyle="--", linewidth=1, label="smallest possible")
    ax.legend(loc="upper left", fontsize="small", frameon=False)
    return ax


def plot_explanation(explanation: Explanation) -> "Figure":
    """Draw the three parts of ζ, the variance along each axis, and each row's contribution.

    Args:
        explanation: that of one data set.

    Returns:
        A new pyplot figure.

    Raises:
        ValueError: if the explanation holds a batch of data sets.

    Examples:
        >>> figure = ts.plots.plot_explanation(ts.explain(torch.randn(100, 4) + 1))
    """
    _check_single(explanation.zeta)
    axes = _new_axes(3)
    _draw_explanation(explanation, axes)
    figure = axes[0].get_figure()
    assert figure is not None
    return figure.figure


def plot_comparison(comparison: Comparison) -> "Figure":
    """Draw each score with its 95% interval, beside the spherical value.

    A filled point is a clear difference from the first set of embeddings.

    Args:
        comparison: the result of `compare`.

    Returns:
        A figure for `savefig`. It opens no window.

    Raises:
        ImportError: if matplotlib is not installed.

    Examples:
        >>> x = torch.randn(200, 4)
        >>> figure = ts.plots.plot_comparison(ts.compare({"before": x, "after": x + 1}))
    """
    count = len(comparison.names)
    figure = _bare_figure(figsize=(2.9 * _PANEL[0], 1.5 + 0.26 * count), layout="constrained")
    axes = figure.subplots(1, len(COMPARED), sharey=True)
    for ax, (score, title) in zip(axes, COMPARED.items(), strict=True):
        values, spherical = comparison.scores[score].numpy(), comparison.spherical[score].numpy()
        margins = comparison._quantile(0.95) * comparison.standard_errors[score].numpy()
        ax.plot(values, range(count), color=_GREY, linewidth=0.8)
        for i in range(count):
            fill = _BLUE if comparison._side(score, i) else "white"
            ax.errorbar(
                values[i],
                i,
                xerr=margins[i],
                fmt="o",
                color=_BLUE,
                mfc=fill,
                markersize=5,
                capsize=2,
            )
        ax.plot(spherical, range(count), "|", color=_RED, markersize=12)
        _label(ax, title, "", "")
        if score in ("effective_dimension", "isoscore") and 0 < 8 * values.min() < spherical.max():
            ax.set_xscale("log")
            ax.xaxis.set_major_formatter("{x:g}")
            ax.minorticks_off()
        ax.grid(axis="y", linewidth=0.3)
    axes[0].set_yticks(range(count), [*map(printable, comparison.names)])
    axes[0].set_ylim(count - 0.5, -0.5)
    caption = "bars: 95% intervals    filled: clearly unlike the first    red: if spherical"
    figure.supxlabel(caption, fontsize="small")
    return figure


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
    return _report(result, explanation, sweep=sweep)


def _report(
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
    figure = _bare_figure(figsize=(columns * _PANEL[0], lines * _PANEL[1]), layout="constrained")
    rows = figure.subfigures(lines, squeeze=False)[:, 0]
    for draw, ax in zip(panels, rows[0].subplots(1, len(panels)), strict=True):
        draw(ax)
    if explanation:
        _check_single(explanation.zeta)
        _draw_explanation(explanation, list(rows[1].subplots(1, 3)), name_rows)
    return figure


def _draw_norms(norms: Tensor, d: int, ax: "Axes") -> "Axes":
    midranks = (torch.arange(len(norms), device="cpu").double() + 0.5) / len(norms)
    expected = special.chdtri(d, 1 - midranks.numpy()) ** 0.5
    ax.plot(expected, expected, ":", color="black", label="Gaussian")
    ax.plot(expected, _host(norms).sort().values.numpy(), ".", color=_BLUE, markersize=3)
    ax.legend(loc="upper left", fontsize="small", frameon=False)
    return _label(ax, "Quantiles of the norms", "a Gaussian's", "observed, over std")


def _draw_explanation(explanation: Explanation, axes: "list[Axes]", name_rows: bool = True) -> None:
    parts, spread, rows = axes
    colors = [_BLUE if present else _GREY for present in explanation._present.tolist()]
    names = [textwrap.fill(title, 10) for title in PART_TITLES]
    noise = 2 * _host(explanation.noise).numpy()
    parts.bar(names, _host(explanation.parts).numpy(), color=colors, yerr=noise, capsize=4)
    parts.axhline(0, color="black", linewidth=0.8)
    _label(parts, "Parts of ζ, ±2 × noise", "", "share of ζ")

    ratios = _host(explanation.axis_spread).sort(descending=True).values.numpy()
    spread.plot(range(1, len(ratios) + 1), ratios, "o-", color=_BLUE, markersize=3)
    spread.axhline(1, color="black", linestyle=":", label="spherical")
    spread.set_ylim(bottom=0)
    spread.locator_params("x", integer=True)
    spread.legend(fontsize="small", frameon=False)
    _label(spread, "Spread along the principal axes", "axis", "variance over the average")

    scores = _host(explanation.row_scores)
    top = scores.topk(min(5, len(scores)))
    used = (scores != float(explanation.zeta)).nonzero()[:, 0]  # the others hold just the mean
    rows.scatter(used.numpy(), scores[used].numpy(), s=5, color=_GREY, linewidths=0)
    rows.scatter(top.indices.numpy(), top.values.numpy(), s=18, color=_RED)
    rows.margins(y=0.2)
    _label(rows, "What each row contributes", "row" if name_rows else "a random sample", "score")
    if name_rows:
        named = f"largest: {', '.join(map(str, top.indices.tolist()))}"
        style = {"color": _RED, "size": "small", "va": "top"}
        rows.annotate(named, (0.03, 0.98), xycoords="axes fraction", **style)  # type: ignore[arg-type]
    else:
        rows.set_xticks([])


def _bare_figure(**options: object) -> "Figure":
    figure: Figure = require("matplotlib.figure", "plot").Figure(**options)
    return figure


def _new_axes(count: int) -> "list[Axes]":
    size = (count * _PANEL[0], _PANEL[1])
    pyplot = require("matplotlib.pyplot", "plot")
    return list(pyplot.subplots(1, count, figsize=size, layout="constrained", squeeze=False)[1][0])


def _label(ax: "Axes", title: str, x: str, y: str) -> "Axes":
    ax.set(xlabel=x, ylabel=y)
    ax.set_title(title, loc="left", fontsize="medium", fontweight="bold", y=1, pad=16)
    ax.spines[["top", "right"]].set_visible(False)
    ax.ticklabel_format(axis="y", scilimits=(-2, 4), useMathText=True)
    return ax


def _host(x: Tensor) -> Tensor:
    return x.cpu().to(torch.float64)


def _check_single(x: Tensor) -> None:
    if x.ndim:
        raise ValueError(
            f"a plot shows one data set, but this result holds a batch of shape {tuple(x.shape)}: "
            "test that data set on its own"
        )
