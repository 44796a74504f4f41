"""Each regularizer maps embeddings to those that go on, and a term for the loss."""

import functools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

import torchsphere as ts
from benchmarks.rivals import QuickSIGReg, VICReg

Regularize = Callable[[Tensor, Tensor | None], tuple[Tensor, Tensor | float]]

DEFAULT = 0.1
GRIDS: dict[str, tuple[float, ...]] = {
    "none": (0,),
    "the layer": (0.03, DEFAULT, 0.3),
    "the layer, spread=0": (DEFAULT,),
    "the layer, spread=10": (DEFAULT,),
    "the layer, pool=mean": (DEFAULT,),  # for tokens only
    "GOR": (1, 10, 100),
    "KoLeo": (0.03, 0.3, 3, 10),
    "VICReg": (0.1, 1, 10),
    "SIGReg": (0.001, 0.01, 0.1),
}
RIVALS = ("GOR", "KoLeo", "VICReg", "SIGReg")


@functools.cache
def _gor() -> Any:
    from sentence_transformers.sentence_transformer import losses

    return losses.GlobalOrthogonalRegularizationLoss(None)


def gor(z: Tensor) -> Tensor:
    """Both terms of sentence-transformers' global orthogonal regularizer."""
    return torch.stack(_gor().compute_gor(z)).sum()


def koleo(z: Tensor) -> Tensor:
    """Less the mean log distance to the nearest direction (Sablayrolles et al. 2019)."""
    u = torch.nn.functional.normalize(z)
    nearest = (u @ u.T).detach().fill_diagonal_(-1).argmax(1)
    loss: Tensor = -((u - u[nearest]).norm(dim=1) + 1e-8).log().mean()
    return loss


def regularizer(method: str, setting: float, layout: str) -> Regularize:
    """Like the layer, a rival sees each view apart, and one random token of each sequence."""
    if method.startswith("the layer"):
        variants: dict[str, Any] = {"spread=0": 0, "spread=10": 10, "pool=mean": "mean"}
        options = {k.partition("=")[0]: v for k, v in variants.items() if method.endswith(k)}
        layer = ts.SphericalRegularization(setting, layout=layout, **options)
        return lambda z, mask: (layer(z, mask), 0.0)
    if method == "none":
        return lambda z, mask: (z, 0.0)
    terms: dict[str, Callable[[Tensor], Tensor]] = {"GOR": gor, "KoLeo": koleo}
    term = (terms | {"VICReg": VICReg(), "SIGReg": QuickSIGReg()})[method]

    def regularize(z: Tensor, mask: Tensor | None) -> tuple[Tensor, Tensor]:
        views = z if layout == "vnd" else ts.as_rows(z, layout, mask=mask)[None]
        return z, setting * torch.stack([term(view) for view in views]).mean()

    return regularize
