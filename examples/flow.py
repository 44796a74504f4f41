"""A small flow, judged by whether its latents are N(0, I): `python -m examples.flow`."""

import argparse

import torch
from torch import Tensor, nn

import torchsphere as ts

D = 4


def bananas(n: int) -> Tensor:
    first, second = torch.randn(2, n, D // 2)
    return torch.cat([2 * first + 1, 0.5 * second + first.square() / 2], 1)


class Coupling(nn.Module):
    """Scale and shift one half by a function of the other, and swap the halves."""

    def __init__(self) -> None:
        super().__init__()
        self.net = nn.Sequential(nn.Linear(D // 2, 64), nn.SiLU(), last := nn.Linear(64, D))
        nn.init.zeros_(last.weight)

    def forward(self, x: Tensor) -> tuple[Tensor, Tensor]:
        kept, moved = x.chunk(2, 1)
        log_scale, shift = self.net(kept).chunk(2, 1)
        return torch.cat([(moved + shift) * log_scale.tanh().exp(), kept], 1), log_scale.tanh().sum(
            1
        )


def encode(flow: nn.ModuleList, x: Tensor) -> tuple[Tensor, Tensor]:
    """The latents, and the negative log-likelihood up to a constant."""
    volume = torch.zeros(len(x))
    for layer in flow:
        x, change = layer(x)
        volume = volume + change
    return x, (x.square().sum(1) / 2 - volume).mean()


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=1000)
    steps = parser.parse_args(argv).steps

    torch.manual_seed(0)
    flow, held_out = nn.ModuleList(Coupling() for _ in range(4)), bananas(2000)
    optimizer = torch.optim.Adam(flow.parameters(), 3e-3)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    print(f"{'step':>5}{'loss':>8}{'p-value':>9}{'sigma':>7}  what stands out")
    for step in range(steps + 1):
        if step in (0, steps // 50, steps // 20, steps // 10, steps // 4, steps // 2, steps):
            with torch.no_grad():
                z, loss = encode(flow, held_out)
            result = ts.gaussian_test(z, generator=0)
            causes = ", ".join(name for name, clear in result.causes().items() if clear)
            print(f"{step:5}{loss:8.3f}{result.pvalue:9.3f}{result.fitted_std:7.3f}  {causes}")
        optimizer.zero_grad()
        encode(flow, bananas(256))[1].backward()
        optimizer.step()
        schedule.step()


if __name__ == "__main__":
    main()
