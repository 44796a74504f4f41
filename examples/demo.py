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
        z = model(data.test)
    result, dimension = ts.symmetry_test(z, generator=0), ts.isotropy(z).effective_dimension
    accuracy = neighbour_accuracy(model, data)
    filled = f"{dimension:.1f} of {z.shape[1]}"
    print(
        f"{name:<26}{filled:>12}{result.zeta[0]:9.4f}{result.pvalue:9.3f}{accuracy:10.3f}",
        flush=True,
    )


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=1500)
    steps = parser.parse_args(argv).steps

    data = digits()
    print(f"Two-view self-supervision on {len(data.train):,} digits, {steps:,} steps a run.\n")
    print(f"{'':<26}{'dimension':>12}{'zeta':>9}{'p-value':>9}{'accuracy':>10}")
    report("raw pixels", nn.Flatten(), data)
    regularizer = ts.SphericalLoss(norms="gaussian", weight=2 / 16, spread=1)  # for d = 16
    for name, loss in (("without the loss", None), ("with SphericalLoss", regularizer)):
        torch.manual_seed(0)
        model = encoder()
        train(model, data, loss, steps=steps)
        report(name, model, data)
    print(
        "\nThe dimension is how many the embeddings effectively fill."
        "\nzeta is 0 for a spherical law, and a p-value of at most 0.05 rejects one. Ten classes "
        "are\nnever quite spherical. Accuracy is that of 10 nearest neighbours on held-out digits."
    )


if __name__ == "__main__":
    main()
