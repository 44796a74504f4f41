"""A small Lightning model, and a quiet trainer for it."""

import torch
from lightning.pytorch import LightningModule, Trainer
from torch import nn
from torch.utils.data import DataLoader

import torchsphere as ts


class Model(LightningModule):
    """Its validation "embeddings" are the batch itself, so tests know what a monitor should see."""

    def __init__(self, **loss_options):
        super().__init__()
        torch.manual_seed(0)
        self.encoder = nn.Sequential(
            nn.Linear(4, 8),
            nn.ReLU(inplace=True),
            nn.BatchNorm1d(8),
            nn.Dropout(0.2),
            nn.Linear(8, 4),
        )
        self.loss = ts.SphericalLoss(**loss_options)
        self.weights = []

    def training_step(self, batch):
        z = self.encoder(batch)
        self.weights.append(float(self.loss.weight))
        return {"loss": self.loss(z) + (z - batch).square().mean(), "z": z.detach()}

    def validation_step(self, batch, batch_idx, dataloader_idx=0):
        return {"z": self.encoder(batch), "rows": batch}

    test_step = validation_step

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters(), 0.01)


def loader(rows, batch_size=32, **options):
    return DataLoader(rows, batch_size, **options)


def trainer(*callbacks, **options):
    defaults = {
        "accelerator": "cpu",
        "max_epochs": 2,
        "logger": False,
        "enable_checkpointing": False,
        "enable_progress_bar": False,
        "enable_model_summary": False,
    }
    return Trainer(callbacks=list(callbacks), **defaults | options)
