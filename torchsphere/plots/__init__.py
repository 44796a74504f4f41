"""Pictures of results. They need matplotlib, which the `plot` extra installs."""

from ._diagnoses import plot_comparison, plot_explanation
from ._tests import plot_bandwidths, plot_null, plot_parts, plot_report, plot_screen

__all__ = [
    "plot_bandwidths",
    "plot_comparison",
    "plot_explanation",
    "plot_null",
    "plot_parts",
    "plot_report",
    "plot_screen",
]
