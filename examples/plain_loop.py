"""Two-view self-supervision in a plain PyTorch loop: `python -m examples.plain_loop`."""

import argparse

import torch
from torch import nn

import torchsphere as ts
from examples.digits import Images, digits, encoder, neighbour_accuracy, two_views


def train(
    model: nn.Module,
    data: Images,
    regularizer: nn.Module | None,
    *,
    steps: int,
    batch_size: int = 256,
) -> None:
    """Pull the two views of each image together, while the regularizer keeps the images apart."""
    # A regularizer's parameters, if it has any, train under the same optimizer.
    trained = nn.ModuleList([model] if regularizer is None else [model, regularizer])
    optimizer = torch.optim.AdamW(trained.parameters(), lr=3e-3, fused=True)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for _ in range(steps):
        images = data.train[torch.randperm(len(data.train))[:batch_size]]
        z = model(two_views(images))  # (2, batch_size, dim)
        loss = (z[0] - z[1]).square().mean()
        if regularizer is not None:
            loss = loss + regularizer(z)
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        schedule.step()


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=1000)
    steps = parser.parse_args(argv).steps

    torch.manual_seed(0)
    data, model = digits(), encoder()
    train(model, data, ts.DivergenceLoss(kernel="student"), steps=steps)
    print(f"10-neighbour accuracy: {neighbour_accuracy(model, data):.3f}")
    print(ts.symmetry_test(model(data.test)))


if __name__ == "__main__":
    main()
