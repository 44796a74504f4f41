"""What a monitor needs to know about the trainer's dataloaders."""

from collections.abc import Iterator, Mapping
from typing import Any

from lightning.pytorch import Trainer
from torch import Tensor
from torch.utils.data import DistributedSampler


def loaders(trainer: Trainer, stage: str) -> list[Any]:
    """The stage's dataloaders by their index. Several training loaders feed one step, so one."""
    if stage == "train":
        return list(_leaves(trainer.train_dataloader))[:1]
    return list(_leaves(trainer.val_dataloaders if stage == "val" else trainer.test_dataloaders))


def batch_length(batch: Any) -> int | None:
    """The number of samples in a batch, if it holds a tensor to tell by."""
    return next((len(x) for x in _leaves(batch) if isinstance(x, Tensor) and x.ndim), None)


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


def _leaves(nested: Any) -> Iterator[Any]:
    if isinstance(nested, Mapping | list | tuple):
        for item in nested.values() if isinstance(nested, Mapping) else nested:
            yield from _leaves(item)
    elif nested is not None:
        yield nested
