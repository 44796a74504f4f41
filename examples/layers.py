"""Test a trained model's embeddings layer by layer: `python -m examples.layers`."""

import argparse

import torch

import torchsphere as ts
from examples.digits import digits, encoder
from examples.plain_loop import train


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=500)
    steps = parser.parse_args(argv).steps

    torch.manual_seed(0)
    data, model = digits(), encoder()
    train(model, data, ts.DivergenceLoss(kernel="student"), steps=steps)

    print(f"{'layer':<14}{'d':>5}{'p-value':>9}{'zeta':>9}{'offset':>9}{'spread':>9}{'finer':>9}")
    z = data.test  # held out, and one row for each image, so the rows are independent
    with torch.no_grad():
        for name, layer in model.named_children():
            z = layer(z)
            pvalue, why = ts.symmetry_test(z, generator=0).pvalue, ts.explain(z)
            figures = "".join(f"{value:9.4f}" for value in (why.zeta, *why.parts))
            print(f"{name} {type(layer).__name__:<12}{z.shape[1]:5}{pvalue:9.3f}{figures}")
    print(f"\n{why}")


if __name__ == "__main__":
    main()
