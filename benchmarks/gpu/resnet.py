"""A ResNet-18 (He et al. 2016) for 32×32 images, with a projector. Only its cost matters here."""

import itertools

from torch import Tensor, nn


def _convolution(before: int, after: int, size: int, stride: int) -> nn.Module:
    convolution = nn.Conv2d(before, after, size, stride, size // 2, bias=False)
    return nn.Sequential(convolution, nn.BatchNorm2d(after))


class _Block(nn.Module):
    def __init__(self, before: int, after: int) -> None:
        super().__init__()
        first = _convolution(before, after, 3, stride=after // before)
        self.branch = nn.Sequential(first, nn.ReLU(), _convolution(after, after, 3, 1))
        self.shortcut = nn.Identity() if before == after else _convolution(before, after, 1, 2)

    def forward(self, x: Tensor) -> Tensor:
        summed: Tensor = self.branch(x) + self.shortcut(x)
        return summed.relu()


def resnet18(outputs: int) -> nn.Module:
    widths = (64, 64, 64, 128, 128, 256, 256, 512, 512)
    return nn.Sequential(
        *(_convolution(3, 64, 3, 1), nn.ReLU()),
        *itertools.starmap(_Block, itertools.pairwise(widths)),
        *(nn.AdaptiveAvgPool2d(1), nn.Flatten()),
        *(nn.Linear(512, 2048), nn.BatchNorm1d(2048), nn.ReLU(), nn.Linear(2048, outputs)),
    )
