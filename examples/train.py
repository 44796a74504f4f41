"""A Lightning trainer driven by YAML.

python -m examples.train fit --config configs/self_supervised.yaml
"""

from typing import Literal

import torch
from lightning.pytorch import LightningDataModule, LightningModule
from lightning.pytorch.cli import LightningCLI
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset

import torchsphere as ts
from examples.digits import digits, encoder, two_views


class Digits(LightningDataModule):
    """The scikit-learn digits, with the held-out quarter for validation."""

    def __init__(self, batch_size: int = 128) -> None:
        super().__init__()
        self.batch_size, self.data = batch_size, digits()

    def train_dataloader(self) -> DataLoader[tuple[Tensor, ...]]:
        rows = TensorDataset(self.data.train, self.data.train_labels)
        return DataLoader(rows, self.batch_size, shuffle=True)

    def val_dataloader(self) -> DataLoader[tuple[Tensor, ...]]:
        return DataLoader(TensorDataset(self.data.test, self.data.test_labels), self.batch_size)


class Model(LightningModule):
    """An encoder and a linear classifier, which without labels is only a probe.

    Args:
        objective: what trains the encoder, beside the regularizer.
        dim: the size of an embedding.
        regularizer: either loss, or none.
        lr: the learning rate.
    """

    def __init__(
        self,
        objective: Literal["invariance", "labels"] = "invariance",
        dim: int = 16,
        regularizer: ts.DivergenceLoss | ts.SphericalLoss | None = None,
        lr: float = 2e-3,
    ) -> None:
        super().__init__()
        self.objective, self.lr = objective, lr
        self.encoder, self.head, self.regularizer = (
            encoder(dim=dim),
            nn.Linear(dim, 10),
            regularizer,
        )

    def training_step(self, batch: list[Tensor]) -> Tensor:
        images, labels = batch
        z = self.encoder(two_views(images))
        features = z if self.objective == "labels" else z.detach()
        loss = nn.functional.cross_entropy(self.head(features).flatten(0, 1), labels.repeat(2))
        if self.objective == "invariance":
            loss = loss + (z[0] - z[1]).square().mean()
        if self.regularizer is not None:
            loss = loss + self.regularizer(z)
        self.log("train/loss", loss, prog_bar=True)
        return loss

    def validation_step(self, batch: list[Tensor]) -> dict[str, Tensor]:
        images, labels = batch
        z = self.encoder(images)
        accuracy = (self.head(z).argmax(-1) == labels).float().mean()
        self.log("val/accuracy", accuracy, prog_bar=True, sync_dist=True)
        return {"embeddings": z}

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.AdamW(self.parameters(), self.lr)


def main(argv: list[str] | None = None) -> LightningCLI:
    cli = LightningCLI(Model, Digits, args=argv, auto_configure_optimizers=False)
    for name, value in sorted(cli.trainer.callback_metrics.items()):
        cli.trainer.print(f"{name:<30}{value:.4g}")
    return cli


if __name__ == "__main__":
    main()
