"""A world model of two dots: how much of their positions its embeddings keep, as an R²."""

import itertools
from typing import Any

import torch
from torch import Tensor

import torchsphere as ts
from benchmarks.rivals import QuickSIGReg
from benchmarks.tuning import Contest, Run, Scores, contest_parser
from examples.dots import WorldModel, episodes, r_squared

STEPS, BATCH, LEARNING_RATE, HELD_OUT, WEIGHT = 800, 64, 3e-3, 2000, 0.1
WORLDS: dict[str, tuple[int, dict[str, Any]]] = {
    f"d = {d}, {name}, speed {speed}": (d, {"background": background, "speed": speed})
    for (name, background), speed, d in itertools.product(
        (("backgrounds", 0.3), ("no backgrounds", 0.0)), (0.08, 0.04), (8, 32)
    )
} | {"d = 8, flickering backgrounds, speed 0.08": (8, {"flickers": True})}
TERMS = {
    "prediction alone": {"actions": True, "cured": False},
    "the action": {"actions": True, "cured": True},
    "the frame's change": {"actions": False, "cured": True},
}
RAW, UNTRAINED = "raw pixels", "untrained"
METHODS = [RAW, UNTRAINED, *(f"{x}: {loss}" for x in TERMS for loss in ("ours", "SIGReg"))]
METHODS += [f"{x}: no regularizer" for x in [*TERMS][1:]]
GRIDS = {f"{x}: SIGReg": (0.003, 4) for x in TERMS}


def train(run: Run) -> Scores:
    torch.set_num_threads(1)
    torch.manual_seed(run.seed)
    (d, world), (terms, _, name) = WORLDS[run.recipe], run.method.partition(": ")
    model = WorldModel(d, **TERMS.get(terms, TERMS["prediction alone"]))
    ours, sigreg = ts.DivergenceLoss(WEIGHT, layout="nvd"), QuickSIGReg(max(32, 2 * d))
    optimizer = torch.optim.AdamW(model.parameters(), LEARNING_RATE, fused=True)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, STEPS)
    for _ in range(STEPS if name else 0):
        z, loss = model(*episodes(BATCH, **world)[:2])
        if name != "no regularizer":
            loss = loss + (ours(z) if name == "ours" else run.setting * sigreg(z.transpose(0, 1)))
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        schedule.step()
    frames, _, positions = episodes(HELD_OUT, **world)
    z = frames if run.method == RAW else model.encoder(frames).detach()
    score = r_squared(z.flatten(0, 1), positions.flatten(0, 1))
    return {"R²": score, "merit": score, "within share": within_share(z)}


def within_share(z: Tensor) -> float:
    return float(z.var(1).sum(-1).mean() / z.flatten(0, 1).var(0).sum())


def main() -> None:
    args = contest_parser(__doc__, "world_model", [*WORLDS], METHODS).parse_args()
    contest = Contest(args.log, train, GRIDS, {"R²": ".3f", "within share": ".3f"})
    contest.report(args.recipes, args.methods, args.processes)


if __name__ == "__main__":
    main()
