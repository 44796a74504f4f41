"""The group of each sample in a batch."""

from typing import Any

import torch
from torch import Tensor

from .._models.masks import Mask, given_mask


def check_groups(groups: Any) -> Mask | None:
    if isinstance(groups, str | int | None) or callable(groups):
        return groups  # type: ignore[no-any-return]
    raise TypeError(f"groups must be a key of the batch or a function of it, got {groups!r:.40}")


def labels_of(groups: Mask, batch: Any, z: Tensor) -> Tensor:
    """An integer for each of the rows `z`, on their device."""
    given = given_mask(groups, batch, {}, "groups").values
    try:
        labels = torch.as_tensor(given, device=z.device)
        fits = labels.shape == (len(z),) and not labels.is_floating_point()
    except (TypeError, ValueError, RuntimeError):
        fits = False
    if not fits:
        raise ValueError(
            f"groups must give one integer for each of the batch's {len(z):,} samples, got "
            f"{given!r:.60}: pass a function of the batch that numbers them"
        )
    return labels.long()
