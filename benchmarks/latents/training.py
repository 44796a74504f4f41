"""One run: train an encoder on two views, and regress the latents on its outputs."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor, nn

import torchsphere as ts
from benchmarks.rivals import QuickSIGReg, VICReg, info_nce
from torchsphere._training.norms import gaussian_norm_terms

from .worlds import COUPLINGS, WORLDS

BATCH, LEARNING_RATE, HELD_OUT = 256, 3e-3, 5000


class Run(NamedTuple):
    """`setting` is a rival's weight, InfoNCE's temperature, or our factor on the bandwidth."""

    world: str
    method: str
    setting: float
    seed: int


class InverseCouplings(nn.Module):
    """The encoder for many dimensions, where a perceptron would need far more steps."""

    def __init__(self, d: int) -> None:
        super().__init__()
        self.shifts = nn.ModuleList(nn.Linear(d // 2, d // 2, bias=False) for _ in range(COUPLINGS))
        self.last = nn.Linear(d, d)
        nn.init.eye_(self.last.weight)

    def forward(self, x: Tensor) -> Tensor:
        first, second = x.chunk(2, -1)
        for shift in self.shifts:
            first, second = second, first - shift(second).tanh()
        z: Tensor = self.last(torch.cat([first, second], -1))
        return z


def encoder(d: int) -> nn.Module:
    if d >= 32:
        return InverseCouplings(d)
    width = 64 if d == 2 else 128
    hidden = [(nn.Linear(inputs, width), nn.GELU()) for inputs in (d, width, width)]
    return nn.Sequential(*(layer for pair in hidden for layer in pair), nn.Linear(width, d))


def without_zeta(z: Tensor) -> Tensor:
    """The loss's other two terms: Gaussian norms and spread."""
    _, n, d = z.shape
    directions = nn.functional.normalize(z, dim=-1)
    squared_cosines = ((directions.mT @ directions).square().sum((1, 2)) - n) / (n * (n - 1))
    norms = gaussian_norm_terms(z.square().sum(-1), d, None)
    return 2 / d * (4 * norms.mean() + d * squared_cosines.mean() - 1)


def regularizer(run: Run, d: int) -> Callable[[Tensor], Tensor]:
    if run.method in ("SIGReg", "VICReg"):
        rival = QuickSIGReg(max(32, 2 * d)) if run.method == "SIGReg" else VICReg()
        return lambda z: run.setting * rival(z)
    if run.method == "InfoNCE":
        return lambda z: info_nce(z, run.setting, by_distance=True)
    if run.method == "without zeta":
        return without_zeta
    loss = ts.SphericalLoss(
        weight=(0.5 if "quarter" in run.method else 2) / d,
        spread=0 if "no spread" in run.method else 1,
        norms="equal" if run.method == "equal norms" else "gaussian",
        learnable=run.method == "learnable",
    )
    loss.raw_multiplier.data.fill_(math.asin(math.log(run.setting, 4)))  # σ's factor is 4^sin
    return loss


def train(run: Run) -> tuple[dict[str, float], Tensor, Tensor]:
    """The scores, held-out latents, and the encoder's outputs for them."""
    torch.set_num_threads(1)
    torch.manual_seed(run.seed)
    world = WORLDS[run.world]
    model, loss = encoder(world.d), regularizer(run, world.d)
    groups: list[dict[str, object]] = [{"params": model.parameters()}]
    if isinstance(loss, ts.SphericalLoss) and run.method == "learnable":
        groups.append({"params": loss.parameters()})
    optimizer = torch.optim.AdamW(groups, LEARNING_RATE, fused=True)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, world.steps)
    for _ in range(world.steps):
        z = model(world.two_views(BATCH))
        invariance = 0 if run.method == "InfoNCE" else (z[0] - z[1]).square().mean()
        optimizer.zero_grad()
        (invariance + loss(z)).backward()
        optimizer.step()
        schedule.step()

    latents = world.latents(2 * HELD_OUT, world.d)
    outputs = model(world.observe(latents)).detach()
    scores = {"r2": r_squared(outputs, latents)}
    if isinstance(loss, ts.SphericalLoss):
        scores["multiplier"] = float(loss.multiplier.detach())
    return scores, latents, outputs


def r_squared(outputs: Tensor, latents: Tensor) -> float:
    """Of a linear regression that is fitted on one half of the rows, and scored on the other."""
    fit, new = nn.functional.pad(outputs, (0, 1), value=1).double().nan_to_num().chunk(2)
    known, truth = latents.double().chunk(2)
    predicted = new @ torch.linalg.lstsq(fit, known, driver="gelsd").solution
    return 1 - float((predicted - truth).square().mean() / truth.var(0).mean())
