"""One run: train an encoder on two views, and regress the latents on its outputs."""

from collections.abc import Callable

import torch
from torch import Tensor, nn

from benchmarks.ours import OURS, final_readings, our_loss, trained_together
from benchmarks.rivals import QuickSIGReg, VICReg, info_nce, koleo
from benchmarks.tuning import Run, Scores
from examples.dots import r_squared

from .worlds import WORLDS

BATCH, LEARNING_RATE, HELD_OUT = 256, 3e-3, 5000
NO_ENCODER = "no encoder"


def encoder(d: int) -> nn.Module:
    width = 64 if d == 2 else max(128, 8 * d)
    hidden = [(nn.Linear(inputs, width), nn.GELU()) for inputs in (d, width, width)]
    return nn.Sequential(*(layer for pair in hidden for layer in pair), nn.Linear(width, d))


def regularizer(run: Run, d: int) -> Callable[[Tensor], Tensor]:
    if run.method in OURS:
        return our_loss(run.method, d, run.setting)
    if run.method == "InfoNCE":
        return lambda z: info_nce(z, run.setting, by_distance=True)
    rivals: dict[str, Callable[[Tensor], Tensor]] = {
        "KoLeo": koleo,
        "SIGReg": QuickSIGReg(max(32, 2 * d)),
        "VICReg": VICReg(),
    }
    return lambda z: run.setting * rivals[run.method](z)


def train(run: Run) -> Scores:
    return train_and_embed(run)[0]


def train_and_embed(run: Run) -> tuple[Scores, Tensor, Tensor]:
    """The scores, held-out latents, and the encoder's outputs for them."""
    torch.set_num_threads(1)
    torch.manual_seed(run.seed)
    world = WORLDS[run.recipe]
    model, scores = (nn.Identity(), {}) if run.method == NO_ENCODER else _trained_encoder(run)
    latents = world.latents(2 * HELD_OUT, world.d)
    outputs = model(world.observe(latents)).detach()
    return scores | dict.fromkeys(("R²", "merit"), r_squared(outputs, latents)), latents, outputs


def _trained_encoder(run: Run) -> tuple[nn.Module, Scores]:
    world = WORLDS[run.recipe]
    model, loss = encoder(world.d), regularizer(run, world.d)
    optimizer = torch.optim.AdamW(trained_together(model, loss), LEARNING_RATE, fused=True)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, world.steps)
    for _ in range(world.steps):
        z = model(world.two_views(BATCH))
        invariance = 0 if run.method == "InfoNCE" else (z[0] - z[1]).square().mean()
        optimizer.zero_grad()
        (invariance + loss(z)).backward()
        optimizer.step()
        schedule.step()
    return model, final_readings(loss, z)
