"""Our rejection rates beside the paper's, as figures and as a summary."""

import math
from collections.abc import Callable
from pathlib import Path
from statistics import fmean

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from .jobs import ALPHA, RIVALS, Job
from .laws import PUBLISHED_REPETITIONS, Point, published

Rates = dict[Job, float]

_PUBLISHED = published()
_STYLES = {
    "paper": ("#c53030", "swap test, σ² = d"),
    "default": ("#dd8b20", "swap test, default"),
    "rotation": ("#2b6cb0", "rotation test, default"),
    "DT": ("#2f855a", "DT (reconstructed)"),
    "OT": ("#805ad5", "OT (reconstructed)"),
    "PP": ("#718096", "PP (reconstructed)"),
}
_FIGURES = {"level": ("1",), "power": ("2", "3", "4", "table1"), "center": ("5", "6", "MAGIC")}


def theirs(job: Job) -> float:
    """The published rate to compare with: the rival's own, or else the paper's test's."""
    return _PUBLISHED[job.point][job.test if job.test in RIVALS else "proposed"]


def errors_apart(job: Job, rate: float) -> float:
    """Ours less theirs, in standard errors of the difference if both had one true rate."""
    ours, both = job.repetitions, job.repetitions + PUBLISHED_REPETITIONS
    pooled = (ours * rate + PUBLISHED_REPETITIONS * theirs(job)) / both
    error = math.sqrt(pooled * (1 - pooled) * (1 / ours + 1 / PUBLISHED_REPETITIONS))
    return (rate - theirs(job)) / error if error else 0.0


def group(point: Point) -> str:
    if point.example.startswith("MAGIC"):
        return "MAGIC"
    return "estimated center" if point.center == "median" else "known center or differences"


def summarise(rates: Rates) -> str:
    """Markdown tables of agreement and of power."""
    lines = ["| test | points | within 3 standard errors | largest gap |", "| --- |" + " --- |" * 3]
    for test in ("paper", *RIVALS):
        for name in ("known center or differences", "estimated center", "MAGIC"):
            chosen = {j: r for j, r in rates.items() if j.test == test and group(j.point) == name}
            if chosen:
                close = sum(abs(errors_apart(*item)) <= 3 for item in chosen.items())
                gap = max((rate - theirs(job) for job, rate in chosen.items()), key=abs)
                lines.append(f"| {test} | {name} | {close} of {len(chosen)} | {gap:+.3f} |")

    def alternative(job: Job) -> bool:
        example = job.point.example[0]
        null = example in "15" or (example, job.point.parameter) == ("2", 0)
        return not null and group(job.point) == "known center or differences"

    lines += [
        "",
        "| test | mean level, Example 1 | points with power 3 standard errors below the paper's "
        "| mean power where the paper's is 0.2 to 0.7 | the paper's there |",
        "| --- |" + " --- |" * 4,
    ]
    for test in ("paper", "default", "rotation"):
        own = {job: rate for job, rate in rates.items() if job.test == test}
        levels = [rate for job, rate in own.items() if job.point.example[0] == "1"]
        powers = [errors_apart(job, rate) for job, rate in own.items() if alternative(job)]
        middle = [job for job in own if alternative(job) and 0.2 <= theirs(job) <= 0.7]
        if middle:
            level = f"{fmean(levels):.4f}" if levels else "not run"
            lines.append(
                f"| {test} | {level} | {sum(z < -3 for z in powers)} of {len(powers)} "
                f"| {fmean(own[job] for job in middle):.3f} ({len(middle)} points) "
                f"| {fmean(map(theirs, middle)):.3f} |"
            )
    return "\n".join(lines) + "\n"


def draw(rates: Rates, output: Path) -> None:
    """One panel for each of the paper's: lines are ours, and circles are the published rates."""
    for name, examples in _FIGURES.items():
        panels: dict[tuple[str, str], Rates] = {}
        for job, rate in rates.items():
            if job.point.example.startswith(examples):
                panels.setdefault((job.point.example, _subtitle(job.point)), {})[job] = rate
        if not panels:
            continue
        columns = 3 if name == "level" else 4
        rows = -(-len(panels) // columns)
        figure = Figure((3.1 * columns, 2.4 * rows + 0.6), layout="constrained")
        for i, ((example, subtitle), panel) in enumerate(sorted(panels.items())):
            ax = figure.add_subplot(rows, columns, i + 1)
            _draw_panel(ax, example, panel)
            title = example.replace("table1", "Table 1") + subtitle
            ax.set_title(title, loc="left", fontsize="medium", fontweight="bold")
            ax.set_ylabel("rejection rate" if i % columns == 0 else "")
        tests = {job.test for panel in panels.values() for job in panel}
        handles = [Line2D([], [], color=c, label=s) for t, (c, s) in _STYLES.items() if t in tests]
        mark = Line2D([], [], color="black", marker="o", mfc="none", ls="", label="published")
        figure.legend(handles=[*handles, mark], loc="outside lower center", ncols=4, frameon=False)
        figure.savefig(output / f"{name}.png", dpi=90)


def _subtitle(point: Point) -> str:
    if point.example == "table1":
        return f", γ = {point.parameter:g}"
    if point.example[0] == "1":
        return f", n = {point.n}"
    return "" if point.center is None else f", {point.centering}"


def _draw_panel(ax: Axes, example: str, panel: Rates) -> None:
    axes: dict[str, tuple[str, Callable[[Point], float]]] = {
        "1": ("log₂ d", lambda point: math.log2(point.d)),
        "2": ("ρ", lambda point: point.parameter),
        "4": ("log₂ d", lambda point: math.log2(point.d)),
    }
    label, position = axes.get(example[0], ("n", lambda point: point.n))
    for test, (color, _) in reversed(_STYLES.items()):
        jobs = sorted((job for job in panel if job.test == test), key=lambda j: position(j.point))
        x = [position(job.point) for job in jobs]
        ax.plot(x, [panel[job] for job in jobs], color=color, lw=1 if test in RIVALS else 1.8)
        if test in ("paper", *RIVALS):
            ax.plot(x, list(map(theirs, jobs)), "o", color=color, mfc="none", ms=4)
    ax.axhline(ALPHA, color="black", linestyle=":", linewidth=0.8)
    ax.set(xlabel=label, ylim=(0, 0.15) if example[0] == "1" or example == "5a" else (-0.02, 1.02))
    ax.spines[["top", "right"]].set_visible(False)
