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


def triangle(x: Tensor) -> Tensor:
    """The R of x = QR. Its columns have the inner products of those of x."""
    upper: Tensor = torch.linalg.qr(_for_lapack(x), mode="r").R
    return upper.to(x)


def orthonormal(x: Tensor) -> Tensor:
    """The Q of x = QR, where R has a positive diagonal. For Gaussian x it is uniformly random."""
    q, r = torch.linalg.qr(_for_lapack(x))
    signed: Tensor = q.where(r.diagonal(dim1=-2, dim2=-1)[..., None, :] >= 0, -q)
    return signed.to(x)


def _for_lapack(x: Tensor) -> Tensor:
    """Other devices, MPS among them, lack these decompositions."""
    return x if x.device.type in ("cpu", "cuda") else x.cpu().double()
