"""A test bed for world models: two dots that the actions steer, and one that moves by itself."""

from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import mse_loss

SIDE, FRAMES, DOTS, ACTIONS = 10, 4, 3, 4
PIXELS = DOTS * SIDE**2  # each dot has a picture of its own
_DOT_WIDTH, _SPEED = 0.15, 0.08
_PATTERNS = torch.randn(32, PIXELS, generator=torch.Generator().manual_seed(0)) / 32**0.5


class Episodes(NamedTuple):
    """Frames `(n, FRAMES, PIXELS)`, the actions between them, and the dots' true positions."""

    frames: Tensor
    actions: Tensor
    positions: Tensor


def episodes(
    n: int, *, background: float = 0.3, flickers: bool = False, lighting: float = 0.0
) -> Episodes:
    """Each episode adds a `background` of this standard deviation, fixed unless it flickers.

    With `lighting`, each episode also multiplies its pixels by a fixed pattern.
    """
    actions, velocity = torch.randn(n, FRAMES - 1, ACTIONS), torch.randn(n, 2)
    path = [torch.rand(n, 2 * DOTS)]
    for action in actions.unbind(1):
        path.append((path[-1] + _SPEED * torch.cat([action, velocity], 1)).clamp(0, 1))
    positions = torch.stack(path, 1)
    bumps = (-0.5 * ((positions[..., None] - torch.linspace(0, 1, SIDE)) / _DOT_WIDTH) ** 2).exp()
    dots = (bumps[:, :, 0::2, :, None] * bumps[:, :, 1::2, None, :]).flatten(2)

    def pattern(count: int) -> Tensor:
        return torch.matmul(torch.randn(n, count, len(_PATTERNS)), _PATTERNS)

    scene = dots + background * pattern(FRAMES if flickers else 1)
    return Episodes(scene * (lighting * pattern(1)).exp(), actions, positions)


def perceptron(inputs: int, outputs: int, layers: int = 1) -> nn.Module:
    hidden = [(nn.Linear(size, 128), nn.GELU()) for size in (inputs, *[128] * (layers - 1))]
    return nn.Sequential(*(layer for pair in hidden for layer in pair), nn.Linear(128, outputs))


class WorldModel(nn.Module):
    """An encoder that is trained to predict its next embedding, and perhaps more.

    Args:
        action: also predict the action from two embeddings.
        change: also decode the change between two frames.
    """

    def __init__(self, d: int, *, action: bool = False, change: bool = False) -> None:
        super().__init__()
        self.encoder, self.predictor = perceptron(PIXELS, d), perceptron(d + ACTIONS, d)
        self.action_head = perceptron(2 * d, ACTIONS) if action else None
        self.decoder = perceptron(d, PIXELS, layers=2) if change else None

    def forward(self, frames: Tensor, actions: Tensor) -> tuple[Tensor, Tensor]:
        """The embeddings `(n, FRAMES, d)`, and the loss without a regularizer."""
        z = self.encoder(frames)
        now, then = z[:, :-1], z[:, 1:]
        loss = mse_loss(self.predictor(torch.cat([now, actions], -1)), then)
        if self.action_head is not None:
            loss = loss + mse_loss(self.action_head(torch.cat([now, then], -1)), actions)
        if self.decoder is not None:
            change = frames.diff(dim=1)
            usual = change.var() + 1e-3 * frames.var() + 1e-8  # a batch may be still
            loss = loss + 3 * mse_loss(self.decoder(z).diff(dim=1), change) / usual
        return z, loss


def r_squared(outputs: Tensor, latents: Tensor) -> float:
    """Of a linear regression that is fitted on one half of the rows, and scored on the other."""
    fit, new = nn.functional.pad(outputs, (0, 1), value=1).double().nan_to_num().chunk(2)
    known, truth = latents.double().chunk(2)
    predicted = new @ torch.linalg.lstsq(fit, known, driver="gelsd").solution
    return 1 - float((predicted - truth).square().mean() / truth.var(0).mean())
