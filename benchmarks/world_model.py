"""A world model of three dots: how much of their positions its embeddings keep, as an R²."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from benchmarks.ours import STUDENT, TUNED, our_loss
from benchmarks.rivals import QuickSIGReg, koleo
from benchmarks.tuning import UNREPORTED_SEED, Contest, Grid, Run, Scores, contest_parser, our_grid
from examples.dots import ACTIONS, WorldModel, episodes, r_squared

STEPS, BATCH, LEARNING_RATE, HELD_OUT, ADVISED, WIDTH = 800, 64, 3e-3, 2000, 0.1, 32
WORLDS: dict[str, dict[str, Any]] = {
    "plain": {"background": 0.0},
    "backgrounds": {},
    "lighting": {"background": 0.0, "lighting": 0.5},
    "flicker": {"flickers": True},
}
ERRORS = {
    "prediction alone": {},
    "the action": {"action": True},
    "the change": {"change": True},
    "both": {"action": True, "change": True},
}
RAW, UNTRAINED, NOTHING = "raw pixels", "untrained", "no regularizer"
GRIDS = {
    f"both: {TUNED}": our_grid(ADVISED),
    "both: KoLeo": Grid(0.1, 4),
    "both: SIGReg": Grid(0.003, 4),
}
METHODS = [RAW, UNTRAINED, *(f"{x}: {STUDENT}" for x in ERRORS), *GRIDS]
METHODS += [f"{x}: {NOTHING}" for x in ("the action", "both")]


def regularizer(name: str, weight: float) -> Callable[[Tensor], Tensor]:
    """For embeddings `(time, n, d)`, so that only different episodes are compared."""
    if name == STUDENT:
        return our_loss(STUDENT, WIDTH, weight)
    if name == NOTHING:
        return lambda z: z.new_zeros(())
    rival = koleo if name == "KoLeo" else QuickSIGReg(2 * WIDTH)
    return lambda z: weight * rival(z)


def train(run: Run) -> Scores:
    torch.set_num_threads(1)
    torch.manual_seed(run.seed)
    world, (errors, _, name) = WORLDS[run.recipe], run.method.partition(": ")
    model, loss = WorldModel(WIDTH, **ERRORS.get(errors, {})), regularizer(name, run.setting)
    optimizer = torch.optim.AdamW(model.parameters(), LEARNING_RATE, fused=True)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, STEPS)
    for _ in range(STEPS if name else 0):
        z, error = model(*episodes(BATCH, **world)[:2])
        optimizer.zero_grad()
        (error + loss(z.transpose(0, 1))).backward()
        optimizer.step()
        schedule.step()

    frames, _, positions = episodes(HELD_OUT, **world)
    z = frames if run.method == RAW else model.encoder(frames).detach()
    dots = positions.flatten(0, 1).tensor_split([ACTIONS], 1)
    steered, free = (r_squared(z.flatten(0, 1), truth) for truth in dots)
    shares = {"within share": within_share(z)}
    return {"steered": steered, "free": free, "merit": steered + free} | shares


def within_share(z: Tensor) -> float:
    return float(z.var(1).sum(-1).mean() / z.flatten(0, 1).var(0).sum())


def main() -> None:
    args = contest_parser(__doc__, "world_model", [*WORLDS], METHODS).parse_args()
    shown = dict.fromkeys(("steered", "free", "within share"), ".2f")
    contest = Contest(args.log, train, GRIDS, shown, ADVISED, UNREPORTED_SEED)
    contest.report(args.recipes, args.methods, args.processes)


if __name__ == "__main__":
    main()
