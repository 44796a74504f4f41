"""The monitor's figure, for the loggers that take one."""

from typing import Any

from lightning.pytorch.loggers import Logger

from .._base.warning import warn
from ..plots._tests import report
from ._watch import Reading


def log_figure(loggers: list[Logger], tag: str, reading: Reading, step: int) -> None:
    if reading.result is None:
        return
    # The rows are places in the monitor's own random sample, which nobody can look up.
    figure = report(reading.result, reading.explanation, norms=reading.norms, name_rows=False)
    taken = False
    for logger in loggers:
        experiment: Any = getattr(logger, "experiment", None)
        if hasattr(experiment, "add_figure"):  # TensorBoard
            experiment.add_figure(tag, figure, global_step=step, close=False)
        elif hasattr(logger, "log_image"):  # Weights & Biases
            logger.log_image(tag, [figure], step=step)
        else:
            continue
        taken = True
    if not taken:
        warn("plot=True, but no logger takes figures: use TensorBoardLogger or WandbLogger")
