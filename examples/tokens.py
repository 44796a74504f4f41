"""A small transformer on padded sequences, regularized and watched: `python -m examples.tokens`."""

import argparse

import torch
from lightning.pytorch import LightningModule, Trainer
from torch import Tensor, nn
from torch.utils.data import DataLoader, StackDataset

import torchsphere as ts
from torchsphere.callbacks import SymmetryMonitor

WORDS, LENGTH, WIDTH, PAD, HIDDEN = 200, 16, 32, 0, 1


def sentences(count: int) -> DataLoader[dict[str, Tensor]]:
    """Random walks over a ring of words, of random lengths and padded on the right."""
    steps = torch.randint(1, 4, (count, LENGTH))
    words = 2 + (torch.randint(WORDS, (count, 1)) + steps.cumsum(1)) % WORDS
    mask = torch.arange(LENGTH) < torch.randint(4, LENGTH + 1, (count, 1))
    data = StackDataset(input_ids=words.where(mask, PAD), attention_mask=mask)  # type: ignore[arg-type]
    return DataLoader(data, 128)  # type: ignore[arg-type]


class Encoder(nn.Module):
    """It returns a mapping, as Hugging Face models do."""

    def __init__(self) -> None:
        super().__init__()
        self.words, self.places = nn.Embedding(WORDS + 2, WIDTH), nn.Embedding(LENGTH, WIDTH)
        self.layer = nn.TransformerEncoderLayer(WIDTH, 4, 64, 0, batch_first=True, norm_first=True)

    def forward(self, input_ids: Tensor, attention_mask: Tensor) -> dict[str, Tensor]:
        x = self.words(input_ids) + self.places.weight
        return {"last_hidden_state": self.layer(x, src_key_padding_mask=~attention_mask)}


class Model(LightningModule):
    """Guess hidden words, while the loss spreads the tokens' states."""

    def __init__(self, weight: float) -> None:
        super().__init__()
        self.encoder, self.head = Encoder(), nn.Linear(WIDTH, WORDS + 2)
        self.regularizer = ts.SphericalLoss(weight=weight, spread=1, layout="ntd")

    def training_step(self, batch: dict[str, Tensor]) -> Tensor:
        words, mask = batch["input_ids"], batch["attention_mask"]
        hidden = mask & (torch.rand(mask.shape, device=mask.device) < 0.25)
        z = self.encoder(words.masked_fill(hidden, HIDDEN), mask)["last_hidden_state"]
        regularizer: Tensor = self.regularizer(z, mask)  # one random real token of each sentence
        return nn.functional.cross_entropy(self.head(z[hidden]), words[hidden]) + regularizer

    def validation_step(self, batch: dict[str, Tensor]) -> None:
        self.encoder(**batch)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.AdamW(self.parameters(), 1e-2)


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=400)
    steps = parser.parse_args(argv).steps

    for weight in (0, 2 / WIDTH):
        torch.manual_seed(0)
        monitor = SymmetryMonitor(
            module="encoder", field="last_hidden_state", layout="ntd", mask="attention_mask"
        )
        trainer = Trainer(
            max_steps=steps,
            callbacks=monitor,
            devices=1,
            logger=False,
            enable_checkpointing=False,
            enable_progress_bar=False,
            enable_model_summary=False,
        )
        model = Model(weight)
        trainer.fit(model, sentences(128 * steps))
        (logged,) = trainer.validate(model, sentences(1024), verbose=False)
        cosine, dimension = (
            logged[f"val/sphere_{k}"] for k in ("mean_cosine", "effective_dimension")
        )
        print(f"weight {weight:<5} mean cosine {cosine:6.3f}   effective dimension {dimension:.1f}")


if __name__ == "__main__":
    main()
