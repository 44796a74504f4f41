"""What all pictures share."""

from typing import TYPE_CHECKING

import torch
from torch import Tensor

from .._base.checks import require

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


GREY, BLUE, RED = "#b4bcc6", "#2b6cb0", "#c53030"
PANEL = (4.0, 3.1)


def bare_figure(**options: object) -> "Figure":
    figure: Figure = require("matplotlib.figure", "plot").Figure(**options)
    return figure


def new_axes(count: int) -> "list[Axes]":
    size = (count * PANEL[0], PANEL[1])
    pyplot = require("matplotlib.pyplot", "plot")
    return list(pyplot.subplots(1, count, figsize=size, layout="constrained", squeeze=False)[1][0])


def label(ax: "Axes", title: str, x: str, y: str) -> "Axes":
    ax.set(xlabel=x, ylabel=y)
    ax.set_title(title, loc="left", fontsize="medium", fontweight="bold", y=1, pad=16)
    ax.spines[["top", "right"]].set_visible(False)
    ax.ticklabel_format(axis="y", scilimits=(-2, 4), useMathText=True)
    return ax


def host(x: Tensor) -> Tensor:
    return x.cpu().to(torch.float64)


def check_single(x: Tensor) -> None:
    if x.ndim:
        raise ValueError(
            f"a plot shows one data set, but this result holds a batch of shape {tuple(x.shape)}: "
            "test that data set on its own"
        )
