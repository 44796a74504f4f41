"""The settings of our losses that every training benchmark shows."""

from typing import Any

from torch import Tensor, nn

import torchsphere as ts

STUDENT, RULE, LEARNED, SPHERICAL = "Student", "Gaussian", "Gaussian, learned", "SphericalLoss"
TUNED = "Student, tuned"
OURS = (STUDENT, TUNED, RULE, LEARNED, SPHERICAL)


def our_loss(
    method: str, d: int, weight: float = 1.0, **options: Any
) -> ts.DivergenceLoss | ts.SphericalLoss:
    """Each with the options that the manual advises."""
    if method == SPHERICAL:
        return ts.SphericalLoss(norms="gaussian", weight=weight * 2 / d, spread=1)
    kernel = "student" if method == STUDENT else "gaussian"
    return ts.DivergenceLoss(weight, kernel=kernel, learnable=method == LEARNED, **options)


def trained_together(model: nn.Module, loss: object) -> list[nn.Parameter]:
    """The model's parameters, and the loss's if it has any."""
    return [*model.parameters(), *(loss.parameters() if isinstance(loss, nn.Module) else ())]


def final_readings(loss: object, z: Tensor) -> dict[str, float]:
    """What a user could log in the last step, whose embeddings are `z` `(..., n, d)`."""
    z = z.detach()
    readings = {
        "variance": z.var(-2).mean(),
        "effective dimension": ts.isotropy(z).effective_dimension.mean(),
        "bandwidth": getattr(loss, "last_bandwidth", None),
        "divergence": getattr(loss, "last_divergence", None),
    }
    return {name: float(value) for name, value in readings.items() if value is not None}
