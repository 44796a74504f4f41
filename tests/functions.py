"""What the pickles in `stored/` refer to by name. Keep this module where it is."""

import torch


def rows():
    return torch.arange(180, dtype=torch.float64).square().sin().view(60, 3) + 0.3


def cauchy(q):
    return 1 / (1 + 2 * q)


def negate(rows, generator):
    return -rows


class Masked(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.block = torch.nn.Tanh()

    def forward(self, x, mask):
        return self.block(x)
