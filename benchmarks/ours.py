"""The settings of our losses that every training benchmark shows."""

from torch import nn

import torchsphere as ts

RULE, LEARNED, FIXED, SPHERICAL = "at the rule", "learned", "best fixed", "SphericalLoss"
OURS = (RULE, LEARNED, FIXED, SPHERICAL)
BANDWIDTHS = (0.2, 0.3, 0.5)  # the grid that the best fixed one is from


def our_loss(
    method: str, bandwidth: float, d: int, weight: float = 1.0
) -> ts.DivergenceLoss | ts.SphericalLoss:
    """Each as the manual advises it. Only the best fixed one looks at `bandwidth`."""
    if method == SPHERICAL:
        return ts.SphericalLoss(norms="gaussian", weight=weight * 2 / d, spread=1)
    fixed = bandwidth if method == FIXED else None
    return ts.DivergenceLoss(weight, learnable=method == LEARNED, bandwidth=fixed)


def trained_together(model: nn.Module, loss: object) -> list[nn.Parameter]:
    """The model's parameters, and the loss's if it has any."""
    return [*model.parameters(), *(loss.parameters() if isinstance(loss, nn.Module) else ())]


def final_bandwidth(loss: object) -> dict[str, float]:
    """As a score, if the loss has one."""
    bandwidth = getattr(loss, "last_bandwidth", None)
    return {} if bandwidth is None else {"bandwidth": float(bandwidth)}
