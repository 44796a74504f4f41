"""The settings of our losses that every training benchmark shows."""

from typing import Any

from torch import nn

import torchsphere as ts

STUDENT, RULE, LEARNED, SPHERICAL = "Student", "Gaussian", "Gaussian, learned", "SphericalLoss"
OURS = (STUDENT, RULE, LEARNED, SPHERICAL)


def our_loss(
    method: str, d: int, weight: float = 1.0, **options: Any
) -> ts.DivergenceLoss | ts.SphericalLoss:
    """Each as the manual advises it."""
    if method == SPHERICAL:
        return ts.SphericalLoss(norms="gaussian", weight=weight * 2 / d, spread=1)
    kernel = "student" if method == STUDENT else "gaussian"
    return ts.DivergenceLoss(weight, kernel=kernel, learnable=method == LEARNED, **options)


def trained_together(model: nn.Module, loss: object) -> list[nn.Parameter]:
    """The model's parameters, and the loss's if it has any."""
    return [*model.parameters(), *(loss.parameters() if isinstance(loss, nn.Module) else ())]


def final_bandwidth(loss: object) -> dict[str, float]:
    """As a score, if the loss has one."""
    bandwidth = getattr(loss, "last_bandwidth", None)
    return {} if bandwidth is None else {"bandwidth": float(bandwidth)}
