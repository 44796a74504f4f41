"""A test bed for world models: two dots that move, perhaps over a background that does not."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

SIDE, FRAMES, ACTIONS = 10, 4, 4
PIXELS = 2 * SIDE**2  # each dot has a picture of its own
_DOT_WIDTH = 0.15
_PATTERNS = torch.randn(32, PIXELS, generator=torch.Generator().manual_seed(0)) / 32**0.5


class Episodes(NamedTuple):
    """Frames `(n, FRAMES, PIXELS)`, the actions between them, and the dots' true positions."""

    frames: Tensor
    actions: Tensor
    positions: Tensor


def episodes(n: int, *, background: float = 0.3, speed: float = 0.08) -> Episodes:
    """Each episode adds its own fixed pattern, of this standard deviation, to all its frames."""
    actions = torch.randn(n, FRAMES - 1, ACTIONS)
    path = [torch.rand(n, ACTIONS)]
    for action in actions.unbind(1):
        path.append((path[-1] + speed * action).clamp(0, 1))
    positions = torch.stack(path, 1)
    bumps = (-0.5 * ((positions[..., None] - torch.linspace(0, 1, SIDE)) / _DOT_WIDTH) ** 2).exp()
    dots = (bumps[:, :, 0::2, :, None] * bumps[:, :, 1::2, None, :]).flatten(2)
    pattern = background * torch.randn(n, 1, len(_PATTERNS)) @ _PATTERNS
    return Episodes(dots + pattern, actions, positions)


def perceptron(inputs: int, outputs: int, layers: int = 1) -> nn.Module:
    hidden = [(nn.Linear(size, 128), nn.GELU()) for size in (inputs, *[128] * (layers - 1))]
    return nn.Sequential(*(layer for pair in hidden for layer in pair), nn.Linear(128, outputs))


def r_squared(outputs: Tensor, latents: Tensor) -> float:
    """Of a linear regression that is fitted on one half of the rows, and scored on the other."""
    fit, new = nn.functional.pad(outputs, (0, 1), value=1).double().nan_to_num().chunk(2)
    known, truth = latents.double().chunk(2)
    predicted = new @ torch.linalg.lstsq(fit, known, driver="gelsd").solution
    return 1 - float((predicted - truth).square().mean() / truth.var(0).mean())
