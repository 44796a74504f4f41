"""Decompositions, on the CPU for a device that lacks them.

CUDA's QR loops over a batch (pytorch#143281), so there Cholesky's takes its place, in float64.
"""

import torch
from torch import Tensor

from .numerics import accumulation_dtype, directions, radii
from .workspace import settings

_RIDGE = 1e-11  # far above the rounding of a Gram matrix of unit vectors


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


def in_own_span(x: Tensor) -> Tensor:
    """Columns with the same inner products, in no more dimensions than there are columns."""
    if _by_cholesky(x):
        if x.shape[-2] <= x.shape[-1]:
            return x
        return (_root(directions(x.mT).mT) * radii(x.mT)[..., None, :]).to(x)
    upper: Tensor = torch.linalg.qr(_for_lapack(x), mode="r").R
    return upper.to(x)


def orthonormal(x: Tensor) -> Tensor:
    """The Q of x = QR, where R has a positive diagonal. For Gaussian x it is uniformly random."""
    if _by_cholesky(x):
        frame = directions(x.mT).mT
        for _ in range(2):  # the second round mends what the ridge did to a nearly singular x
            frame = torch.linalg.solve_triangular(_root(frame), frame, upper=True, left=False)
        return frame.to(x)
    q, r = torch.linalg.qr(_for_lapack(x))
    signed: Tensor = q.where(r.diagonal(dim1=-2, dim2=-1)[..., None, :] >= 0, -q)
    return signed.to(x)


def _by_cholesky(x: Tensor) -> bool:
    return settings(x.device).few_calls and accumulation_dtype(x.device) == torch.float64


def _root(x: Tensor) -> Tensor:
    """The R of x = QR, for columns of length 1 or 0 that need not be independent."""
    (gram := x.mT @ x).diagonal(dim1=-2, dim2=-1).add_(_RIDGE)
    upper: Tensor = torch.linalg.cholesky_ex(gram, upper=True).L
    return upper


def _for_lapack(x: Tensor) -> Tensor:
    """Other devices, MPS among them, lack these decompositions."""
    return x if x.device.type in ("cpu", "cuda") else x.cpu().double()
