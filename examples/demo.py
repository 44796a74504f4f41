"""The three uses of torchsphere: measure and test, train, and screen many data sets at once."""

import argparse
import logging
import textwrap
import time
import warnings
from pathlib import Path

import torch
from lightning.pytorch import Trainer

import torchsphere as ts
from examples import pictures
from examples.digits import neighbour_accuracy
from examples.train import Digits, Model
from torchsphere.callbacks import SymmetryMonitor

WIDTH = 16


def measure_and_test(data: Digits) -> None:
    print("1. The module, on the pixels of handwritten digits.\n")
    mean = data.data.train.flatten(1).mean(0)
    known, new = (images.flatten(1) - mean for images in (data.data.train, data.data.test))
    measure = ts.SphericalAsymmetry(learnable=True).fit(known)
    zeta = measure(new.requires_grad_())
    (gradient,) = torch.autograd.grad(zeta, new)
    print(f"   learned bandwidth   {measure.multiplier.item():.2f} times the median rule")
    print(
        f"   zeta                {zeta.item():.4f}, with a gradient of norm {gradient.norm():.4f}"
    )
    result = measure.test(new, statistic="omnibus")
    print(f"   p-value             {result.pvalue:.3f}, on held-out digits")


def train(data: Digits, steps: int) -> None:
    print(f"\n2. Two-view self-supervision in Lightning, {steps:,} steps a run.\n")
    print(f"   {'':<22}{'dimension':>12}{'zeta':>9}{'p-value':>9}{'accuracy':>10}")
    for name, regularizer in (
        ("without the loss", None),
        ("with DivergenceLoss", ts.DivergenceLoss(kernel="student")),
    ):
        torch.manual_seed(0)
        model = Model(dim=WIDTH, regularizer=regularizer)
        trainer = Trainer(
            devices=1,
            max_steps=steps,
            check_val_every_n_epoch=None,
            val_check_interval=steps,
            callbacks=[SymmetryMonitor(key="embeddings")],
            logger=False,
            enable_checkpointing=False,
            enable_progress_bar=False,
            enable_model_summary=False,
        )
        trainer.fit(model, data)
        dimension, zeta, pvalue = (
            trainer.callback_metrics[f"val/sphere_{score}"]
            for score in ("effective_dimension", "zeta", "pvalue")
        )
        filled, accuracy = (
            f"{dimension:.1f} of {WIDTH}",
            neighbour_accuracy(model.encoder, data.data),
        )
        print(f"   {name:<22}{filled:>12}{zeta:9.4f}{pvalue:9.3f}{accuracy:10.3f}", flush=True)
    print(
        "\n   The monitor logged the first three, on held-out digits. zeta is 0 for a spherical"
        "\n   distribution, which ten classes never quite are. Accuracy is that of 10-NN."
    )


def screen() -> None:
    device = torch.accelerator.current_accelerator(check_available=True) or "cpu"
    print(f"\n3. Thousands of tests in one call, on {device}.\n")
    data_sets = [torch.randn(n, 3, device=device) for n in torch.randint(10, 201, (5000,)).tolist()]
    for rows in data_sets[:250]:
        rows[:, 0] *= 1.6
    start = time.perf_counter()
    found = ts.symmetry_screen(data_sets)
    seconds, true = time.perf_counter() - start, int(found.rejected[:250].sum())
    print(textwrap.indent(str(found), "   "))
    print(f"\n   That took {seconds:.1f} s, and found {true} of the 250 stretched data sets.")


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=1000)
    parser.add_argument("--picture", type=Path, default=Path("runs/torchsphere.png"))
    args = parser.parse_args(argv)

    torch.manual_seed(0)
    data = Digits(batch_size=256)
    measure_and_test(data)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="lightning")  # its advice on dataloaders
        train(data, args.steps)
    screen()
    torch.manual_seed(0)
    pictures.save(pictures.front(min(args.steps, pictures.STEPS)), args.picture)
    print(f"\nThe README's picture, drawn from this run, is in {args.picture}.")


if __name__ == "__main__":
    logging.getLogger("lightning.pytorch").setLevel(logging.ERROR)
    main()
