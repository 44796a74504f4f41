"""Lightning callbacks that watch embeddings and schedule the loss."""

from ._monitor import SymmetryMonitor
from ._scheduler import LossWeightScheduler

__all__ = ["LossWeightScheduler", "SymmetryMonitor"]
