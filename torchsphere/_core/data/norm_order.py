"""The order of the rows' norms, which must not depend on their directions or their places."""

import torch
from torch import Tensor

# Rounding makes the lengths of unit vectors differ, by amounts that depend on their directions.
_ROUNDED = 2e-3  # covers a text file with three decimals
_ROUNDINGS = 4


def blurred(r: Tensor, resolution: float, generator: torch.Generator) -> Tensor:
    """Norms to sort by. Noise drowns their rounding, so ties and near ties fall at random."""
    noise = torch.empty_like(r, dtype=torch.float32).normal_(generator=generator)
    return r.addcmul(r, noise, value=max(_ROUNDED, _ROUNDINGS * resolution))
