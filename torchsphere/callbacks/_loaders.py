"""What a monitor needs to know about the trainer's dataloaders."""

from typing import Any

from lightning.pytorch import Trainer
from torch.utils.data import DistributedSampler

from .._models.shapes import leaves


def loaders(trainer: Trainer, stage: str) -> list[Any]:
    """The stage's dataloaders by their index. Several training loaders feed one step, so one."""
    if stage == "train":
        return list(leaves(trainer.train_dataloader))[:1]
    return list(leaves(trainer.val_dataloaders if stage == "val" else trainer.test_dataloaders))


def not_repeated(rows: int, loader: Any, batch_idx: int) -> int:
    """How many rows come before those that a `DistributedSampler` repeats to even out the ranks.

    It appends the repeats to the epoch's order, and then deals that order to the ranks in turn.
    """
    batches = getattr(loader, "batch_sampler", None)
    sampler, size = getattr(batches, "sampler", None), getattr(batches, "batch_size", None)
    if not isinstance(sampler, DistributedSampler) or size is None:
        return rows
    dataset: Any = sampler.dataset
    real = len(range(sampler.rank, len(dataset), sampler.num_replicas)) - batch_idx * size
    present = min(size, len(sampler) - batch_idx * size)
    return rows if real >= present else rows * max(real, 0) // max(present, 1)
