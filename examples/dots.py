"""A test bed for world models: two dots that move, perhaps over a background that does not."""

from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import mse_loss

SIDE, FRAMES, ACTIONS = 10, 4, 4
PIXELS = 2 * SIDE**2  # each dot has a picture of its own
_DOT_WIDTH = 0.15
_PATTERNS = torch.randn(32, PIXELS, generator=torch.Generator().manual_seed(0)) / 32**0.5


class Episodes(NamedTuple):
    """Frames `(n, FRAMES, PIXELS)`, the actions between them, and the dots' true positions."""

    frames: Tensor
    actions: Tensor
    positions: Tensor


def episodes(
    n: int, *, background: float = 0.3, speed: float = 0.08, flickers: bool = False
) -> Episodes:
    """Each episode adds a pattern of this standard deviation, which is fixed unless it flickers."""
    actions = torch.randn(n, FRAMES - 1, ACTIONS)
    path = [torch.rand(n, ACTIONS)]
    for action in actions.unbind(1):
        path.append((path[-1] + speed * action).clamp(0, 1))
    positions = torch.stack(path, 1)
    bumps = (-0.5 * ((positions[..., None] - torch.linspace(0, 1, SIDE)) / _DOT_WIDTH) ** 2).exp()
    dots = (bumps[:, :, 0::2, :, None] * bumps[:, :, 1::2, None, :]).flatten(2)
    pattern = background * torch.randn(n, FRAMES if flickers else 1, len(_PATTERNS)) @ _PATTERNS
    return Episodes(dots + pattern, actions, positions)


def perceptron(inputs: int, outputs: int, layers: int = 1) -> nn.Module:
    hidden = [(nn.Linear(size, 128), nn.GELU()) for size in (inputs, *[128] * (layers - 1))]
    return nn.Sequential(*(layer for pair in hidden for layer in pair), nn.Linear(128, outputs))


class WorldModel(nn.Module):
    """An encoder that is trained to predict its next embedding, and perhaps one thing more.

    Args:
        actions: whether the actions are known.
        cured: also predict the action from two embeddings, or else the change of the frame.
    """

    def __init__(self, d: int, *, actions: bool, cured: bool) -> None:
        super().__init__()
        self.actions, self.cured = actions, cured
        self.encoder = perceptron(PIXELS, d)
        self.predictor = perceptron(d + ACTIONS * actions, d)
        self.head = perceptron(2 * d, ACTIONS) if actions else perceptron(d, PIXELS, layers=2)

    def forward(self, frames: Tensor, actions: Tensor) -> tuple[Tensor, Tensor]:
        """The embeddings `(n, FRAMES, d)`, and the loss without a regularizer."""
        z = self.encoder(frames)
        now, then = z[:, :-1], z[:, 1:]
        predicted = self.predictor(torch.cat([now, actions], -1) if self.actions else now)
        loss = mse_loss(predicted, then)
        if self.cured and self.actions:
            loss = loss + mse_loss(self.head(torch.cat([now, then], -1)), actions)
        elif self.cured:
            change = frames.diff(dim=1)
            loss = loss + 3 * mse_loss(self.head(z).diff(dim=1), change) / change.var()
        return z, loss


def r_squared(outputs: Tensor, latents: Tensor) -> float:
    """Of a linear regression that is fitted on one half of the rows, and scored on the other."""
    fit, new = nn.functional.pad(outputs, (0, 1), value=1).double().nan_to_num().chunk(2)
    known, truth = latents.double().chunk(2)
    predicted = new @ torch.linalg.lstsq(fit, known, driver="gelsd").solution
    return 1 - float((predicted - truth).square().mean() / truth.var(0).mean())
