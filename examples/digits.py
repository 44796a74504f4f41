"""What the training examples share: images, their augmentation, an encoder and its score."""

from typing import NamedTuple

import torch
from sklearn.datasets import load_digits
from torch import Tensor, nn


class Images(NamedTuple):
    """Square grey images `(n, side, side)` in [0, 1], and their classes."""

    train: Tensor
    train_labels: Tensor
    test: Tensor
    test_labels: Tensor

    @classmethod
    def split(cls, images: Tensor, labels: Tensor) -> "Images":
        """Hold out a fixed random quarter."""
        order = torch.randperm(len(images), generator=torch.Generator().manual_seed(0))
        test, train = order.tensor_split([len(order) // 4])
        return cls(images[train], labels[train], images[test], labels[test])


def digits() -> Images:
    """The 1,797 handwritten 8×8 digits that ship with scikit-learn (Alpaydin and Kaynak, UCI)."""
    data = load_digits()
    return Images.split(torch.tensor(data.images).float() / 16, torch.tensor(data.target))


def augment(images: Tensor) -> Tensor:
    """Shear, turn, scale and shift each image a little, and add noise."""
    n, side, _ = images.shape
    reach = images.new_tensor([0.2, 0.2, 0.2])
    warp = torch.eye(2, 3).to(images) + reach * (2 * torch.rand(n, 2, 3).to(images) - 1)
    grid = nn.functional.affine_grid(warp, [n, 1, side, side], align_corners=False)
    moved = nn.functional.grid_sample(images[:, None], grid, align_corners=False)[:, 0]
    return moved + 0.1 * torch.randn_like(moved)


def two_views(images: Tensor) -> Tensor:
    """Two augmentations of each image, `(2, n, side, side)`."""
    return torch.stack([augment(images), augment(images)])


def encoder(side: int = 8, dim: int = 16, width: int = 256) -> nn.Sequential:
    """A perceptron from images `(..., side, side)` to embeddings `(..., dim)`."""
    return nn.Sequential(
        nn.Flatten(-2),
        nn.Linear(side * side, width),
        nn.LayerNorm(width),
        nn.GELU(),
        nn.Linear(width, width),
        nn.LayerNorm(width),
        nn.GELU(),
        nn.Linear(width, dim),
    )


@torch.no_grad()
def neighbour_accuracy(model: nn.Module, data: Images, k: int = 10) -> float:
    """How often the k nearest training embeddings vote for a held-out image's class."""
    distances = torch.cdist(model(data.test).double(), model(data.train).double())
    votes = data.train_labels[distances.topk(k, largest=False).indices]
    return float((votes.mode().values == data.test_labels).float().mean())
