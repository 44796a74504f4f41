"""Train an encoder on the digits with and without `SphericalLoss`, and test both."""

import argparse

import torch
from torch import nn

import torchsphere as ts
from examples.digits import Images, digits, encoder, neighbour_accuracy
from examples.plain_loop import train


def report(name: str, model: nn.Module, data: Images) -> None:
    """One line on the embeddings of held-out images."""
    with torch.no_grad():
        result = ts.symmetry_test(model(data.test), generator=0)
    accuracy = neighbour_accuracy(model, data)
    print(f"{name:<26}{result.zeta[0]:9.4f}{result.pvalue:9.3f}{accuracy:10.3f}", flush=True)


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=1500)
    steps = parser.parse_args(argv).steps

    data = digits()
    print(f"Two-view self-supervision on {len(data.train):,} digits, {steps:,} steps a run.\n")
    print(f"{'':<26}{'zeta':>9}{'p-value':>9}{'accuracy':>10}")
    report("raw pixels", nn.Flatten(), data)
    for name, loss in (("without the loss", None), ("with SphericalLoss", ts.SphericalLoss())):
        torch.manual_seed(0)
        model = encoder()
        train(model, data, loss, steps=steps)
        report(name, model, data)
    print(
        "\nzeta is 0 for a spherical law, and a p-value of at most 0.05 rejects one. Ten classes "
        "are\nnever quite spherical. Accuracy is that of 10 nearest neighbours on held-out digits."
    )


if __name__ == "__main__":
    main()
