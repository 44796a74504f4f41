"""A collapse along time in the monitor, and its cure: `python -m examples.world_model`.

Each episode has a background of its own. The easiest thing to predict is that background, so the
plain recipe keeps it and drops the dots that move. The within share then falls.
"""

import argparse

import torch
from lightning.pytorch import LightningModule, Trainer
from torch import Tensor
from torch.utils.data import DataLoader, TensorDataset

import torchsphere as ts
from examples.dots import WorldModel, episodes, r_squared
from torchsphere.callbacks import SymmetryMonitor

WIDTH, BATCH = 32, 64


class Model(LightningModule):
    def __init__(self, cured: bool) -> None:
        super().__init__()
        self.world = WorldModel(WIDTH, action=cured, change=cured)
        self.regularizer = ts.DivergenceLoss(
            0.1, kernel="student", layout="nvd"
        )  # time steps as views

    def training_step(self, batch: list[Tensor]) -> Tensor:
        z, error = self.world(*batch)
        loss: Tensor = error + self.regularizer(z)
        return loss

    def validation_step(self, batch: list[Tensor]) -> None:
        self.world(*batch)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.AdamW(self.parameters(), 3e-3)


def loader(count: int) -> DataLoader[tuple[Tensor, ...]]:
    return DataLoader(TensorDataset(*episodes(count)[:2]), BATCH)


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=800)
    steps = parser.parse_args(argv).steps

    print(f"{'recipe':24} {'dimension':>9} {'within share':>12} {'R² of the dots':>14}")
    for name, cured in (("prediction alone", False), ("with both errors", True)):
        torch.manual_seed(0)
        trainer = Trainer(
            max_steps=steps,
            callbacks=SymmetryMonitor(module="world.encoder", layout="ntd"),
            devices=1,
            logger=False,
            enable_checkpointing=False,
            enable_progress_bar=False,
            enable_model_summary=False,
        )
        model = Model(cured)
        trainer.fit(model, loader(BATCH * steps))
        (logged,) = trainer.validate(model, loader(1024), verbose=False)
        frames, _, positions = episodes(1024)
        z = model.world.encoder(frames).detach()
        score = r_squared(z.flatten(0, 1), positions.flatten(0, 1))
        dimension, share = (
            logged[f"val/sphere_{k}"] for k in ("effective_dimension", "within_share")
        )
        print(f"{name:24} {dimension:9.1f} {share:12.3f} {score:14.2f}")


if __name__ == "__main__":
    main()
