"""Robust fits of a center and a shape to rows that are at hand, `(m, n, d)`."""

import math
from collections.abc import Collection
from typing import NamedTuple, NoReturn

import torch
from torch import Tensor

from .._base.lapack import right_svd
from .._base.numerics import directions, norm

_LEAST_SINGULAR = 1e-5  # of the typical one: less than this is rounding, even in float64 files


class Model(NamedTuple):
    """What is fitted: the spatial median, Tyler's shape, or both."""

    center: bool
    shape: bool

    def residuals(self, x: Tensor, tolerance: float = 1e-2, steps: int = 40) -> Tensor:
        """The rows less their center, in coordinates where their shape is the identity.

        The steps are Weiszfeld's and Tyler's, taken in turn (Hettmansperger and Randles 2002). They
        stop once what is left to fit is `tolerance` times the sampling error of the fit.
        """
        r, weights = norm(x)[..., None], None
        count = r.sign().sum(1, keepdim=True).clamp(min=1)
        for _ in range(steps if self.shape else steps // 4):
            left = x.new_zeros(len(x), 1, 1)
            if self.center:
                inverse = _inverse(r)
                pull, total = inverse.mT @ x, inverse.sum(1, keepdim=True)
                x = x - pull * _inverse(total) * (1 + 1 / x.shape[-1])
                r, left = norm(x)[..., None], norm(pull)[..., None] / count.sqrt()
            if self.shape:
                share, plain = x.shape[-1] / count, _inverse(r).square()
                # A row pulls the shape toward itself. Allowing for that saves most of the steps.
                self_influence = (
                    1 if weights is None else ((1 - weights * r * r) / (1 - share)).clamp(0.5, 2)
                )
                weights = plain * self_influence * share
                x = _whitened(x, weights)
                r = norm(x)[..., None]
                excess = (weights * r * r / share - 1) * r.sign()
                left = left.maximum(norm(excess.mT)[..., None])
            if not left.max() > tolerance:
                break
        return x


def in_span(x: Tensor, resolution: float) -> Tensor:
    """The rows in roughly whitened coordinates of the space that they span, `(m, n, span)`."""
    u = directions(x)
    x = x * _inverse(norm(u.mT))[:, None]  # so that the units of a column do not matter
    u = directions(x)
    singular, axes = right_svd(u)
    typical = norm(singular)[:, None] / math.sqrt(singular.shape[-1])
    spans = (singular > max(resolution, _LEAST_SINGULAR) * typical).sum(-1).unique().tolist()
    if len(spans) > 1:
        refuse_several_spans(spans)
    return torch.bmm(x, (axes / singular[..., None])[:, : spans[0]].mT)


def refuse_several_spans(spans: Collection[int]) -> NoReturn:
    """A result names one span for all its data sets."""
    raise ValueError(
        f"the data sets span different numbers of dimensions, {sorted(spans)}: "
        "test those of each number in a call of their own"
    )


def _inverse(x: Tensor) -> Tensor:
    return torch.where(x > torch.finfo(x.dtype).tiny ** 0.4, x.reciprocal(), 0)


def _whitened(x: Tensor, weights: Tensor) -> Tensor:
    scatter = (x * weights).mT @ x
    identity = torch.eye(x.shape[-1], dtype=x.dtype, device=x.device)
    # Where many rows lie in a subspace there is no fit, and the scatter tends to a singular one.
    ridge = 8 * torch.finfo(x.dtype).eps * scatter.amax((1, 2), keepdim=True)
    root = torch.linalg.cholesky_ex(scatter + ridge * identity).L
    return torch.bmm(x, torch.linalg.solve_triangular(root, identity, upper=False).mT)
