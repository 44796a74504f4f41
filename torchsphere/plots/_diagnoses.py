"""Pictures of `explain` and `compare`."""

import textwrap
from typing import TYPE_CHECKING

from .._base.text import printable
from .._diagnosing.comparison import COMPARED, Comparison
from .._diagnosing.explanation import PART_TITLES, Explanation
from ._canvas import BLUE, GREY, PANEL, RED, bare_figure, check_single, host, label, new_axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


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
    check_single(explanation.zeta)
    axes = new_axes(3)
    draw_explanation(explanation, axes)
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
    figure = bare_figure(figsize=(2.9 * PANEL[0], 1.5 + 0.26 * count), layout="constrained")
    axes = figure.subplots(1, len(COMPARED), sharey=True)
    for ax, (score, title) in zip(axes, COMPARED.items(), strict=True):
        values, spherical = comparison.scores[score].numpy(), comparison.spherical[score].numpy()
        margins = comparison._quantile(0.95) * comparison.standard_errors[score].numpy()
        ax.plot(values, range(count), color=GREY, linewidth=0.8)
        for i in range(count):
            fill = BLUE if comparison._side(score, i) else "white"
            ax.errorbar(
                values[i],
                i,
                xerr=margins[i],
                fmt="o",
                color=BLUE,
                mfc=fill,
                markersize=5,
                capsize=2,
            )
        ax.plot(spherical, range(count), "|", color=RED, markersize=12)
        label(ax, title, "", "")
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


def draw_explanation(explanation: Explanation, axes: "list[Axes]", name_rows: bool = True) -> None:
    parts, spread, rows = axes
    colors = [BLUE if present else GREY for present in explanation._present.tolist()]
    names = [textwrap.fill(title, 10) for title in PART_TITLES]
    noise = 2 * host(explanation.noise).numpy()
    parts.bar(names, host(explanation.parts).numpy(), color=colors, yerr=noise, capsize=4)
    parts.axhline(0, color="black", linewidth=0.8)
    label(parts, "Parts of ζ, ±2 × noise", "", "share of ζ")

    ratios = host(explanation.axis_spread).sort(descending=True).values.numpy()
    spread.plot(range(1, len(ratios) + 1), ratios, "o-", color=BLUE, markersize=3)
    spread.axhline(1, color="black", linestyle=":", label="spherical")
    spread.set_ylim(bottom=0)
    spread.locator_params("x", integer=True)
    spread.legend(fontsize="small", frameon=False)
    label(spread, "Spread along the principal axes", "axis", "variance over the average")

    scores = host(explanation.row_scores)
    top = scores.topk(min(5, len(scores)))
    used = (scores != float(explanation.zeta)).nonzero()[:, 0]  # the others hold just the mean
    rows.scatter(used.numpy(), scores[used].numpy(), s=5, color=GREY, linewidths=0)
    rows.scatter(top.indices.numpy(), top.values.numpy(), s=18, color=RED)
    rows.margins(y=0.2)
    label(rows, "What each row contributes", "row" if name_rows else "a random sample", "score")
    if name_rows:
        named = f"largest: {', '.join(map(str, top.indices.tolist()))}"
        style = {"color": RED, "size": "small", "va": "top"}
        rows.annotate(named, (0.03, 0.98), xycoords="axes fraction", **style)  # type: ignore[arg-type]
    else:
        rows.set_xticks([])
