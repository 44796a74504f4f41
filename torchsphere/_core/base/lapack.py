"""Decompositions, on the CPU for a device that lacks them."""

import torch
from torch import Tensor


def eigh(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """The eigenvalues of symmetric matrices in rising order, and the eigenvectors as columns."""
    values, vectors = torch.linalg.eigh(_for_lapack(matrix))
    return values.to(matrix), vectors.to(matrix)


def eigenvalues(matrix: Tensor) -> Tensor:
    values: Tensor = torch.linalg.eigvalsh(_for_lapack(matrix))
    return values.to(matrix)


def right_svd(x: Tensor) -> tuple[Tensor, Tensor]:
    """The singular values in falling order, and the right singular vectors as rows."""
    _, singular, axes = torch.linalg.svd(_for_lapack(x), full_matrices=False)
    return singular.to(x), axes.to(x)


def _for_lapack(x: Tensor) -> Tensor:
    """Other devices, MPS among them, lack these decompositions."""
    return x if x.device.type in ("cpu", "cuda") else x.cpu().double()
