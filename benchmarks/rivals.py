"""What we are compared with. The losses take views `(views, n, d)`, except for the MMD."""

import math
import types

import torch
from torch import Tensor, nn

from benchmarks.third_party import single_module


def _lightly(file: str) -> types.ModuleType:
    return single_module(f"lightly.loss.{file}", "lightly==1.6.0", "lightly.utils")


def sigreg() -> nn.Module:
    """lightly's SIGReg at its defaults."""
    module: nn.Module = _lightly("lejepa_loss").SIGReg()
    return module


def plain_sigreg(z: Tensor, slices: int = 1024, knots: int = 17) -> Tensor:
    """`sigreg()` in a few large operators, which suit a GPU and need no other package."""
    t = torch.linspace(0, 3, knots, device=z.device)
    gaussian = (-t.square() / 2).exp()
    axes = nn.functional.normalize(torch.randn(z.shape[-1], slices, device=z.device), dim=0)
    angles = (z @ axes)[..., None] * t
    error = (angles.cos().mean(-3) - gaussian).square() + angles.sin().mean(-3).square()
    return 2 * z.shape[-2] * torch.trapezoid(error * gaussian, t).mean()


class VISReg(nn.Module):
    """The three regularizing terms of lightly's VISReg, with 256 slices for its 4,096."""

    def forward(self, z: Tensor) -> Tensor:
        terms = _lightly("visreg_loss")
        moments: Tensor = terms.visreg_center_loss(z) + terms.visreg_scale_loss(z)
        shape: Tensor = terms.visreg_shape_loss(z, 256)
        return moments + shape


def info_nce(z: Tensor, temperature: float, *, by_distance: bool = False) -> Tensor:
    """SimCLR's contrastive loss for two views. It takes the place of the invariance term too.

    It compares cosines, or `by_distance` squared distances, which keeps what the norms carry.
    """
    u = z.flatten(0, 1) if by_distance else nn.functional.normalize(z.flatten(0, 1), dim=-1)
    similarity = u @ u.T - u.square().sum(-1) / 2 if by_distance else u @ u.T
    own = torch.eye(len(u), dtype=torch.bool, device=z.device)
    logits = (similarity / temperature).masked_fill(own, -math.inf)
    return nn.functional.cross_entropy(
        logits, torch.arange(len(u), device=z.device).roll(z.shape[1])
    )


def koleo(z: Tensor, *, unit: bool = False) -> Tensor:
    """Less the mean log distance to the nearest row (Sablayrolles et al. 2019).

    With mean(z²) / 2, which holds the rows together, it estimates the divergence from N(0, I) for
    each dimension. `unit` rows need no such term, and their squared differences are d times
    smaller.
    """
    with torch.no_grad():
        closeness = z @ z.mT - z.square().sum(-1)[..., None, :] / 2
        closeness.diagonal(dim1=-2, dim2=-1).fill_(-math.inf)
    nearest = z.take_along_dim(closeness.argmax(-1, keepdim=True), -2)
    entropy: Tensor = ((z - nearest).norm(dim=-1) + 1e-8).log().mean()
    return -entropy / z.shape[-1] if unit else z.square().mean() / 2 - entropy


class QuickSIGReg(nn.Module):
    """The same value and gradient as `sigreg()`, quickly enough for a hundred training runs.

    Its frequencies are evenly spaced, so each sine and cosine follows from the two before it.
    `check` compares the two.
    """

    def __init__(self, slices: int = 1024) -> None:
        super().__init__()
        self.slices = slices

    def forward(self, z: Tensor) -> Tensor:
        slices = nn.functional.normalize(torch.randn(z.shape[-1], self.slices), dim=0)
        projected, step, knots = z @ slices, 3 / 16, 16
        with torch.no_grad():
            angle = step * projected
            now = torch.stack([angle.cos(), angle.sin()])
            before = torch.stack([torch.ones_like(angle), torch.zeros_like(angle)])
            factor, gradient, value = 2 * now[0], torch.zeros_like(angle), torch.zeros(())
            for k in range(1, knots + 1):
                t = k * step
                gaussian = math.exp(-t * t / 2)
                weight = step * gaussian * (1 if k == knots else 2)
                real, imaginary = now.mean(-2, keepdim=True)
                real = real - gaussian
                value += weight * (real**2 + imaginary**2).mean() * z.shape[-2]
                gradient.addcmul_(now[0], imaginary, value=2 * t * weight)
                gradient.addcmul_(now[1], real, value=-2 * t * weight)
                before, now = now, before.neg_().addcmul_(now, factor)
        linear = (projected * gradient).sum(-2).mean()
        return value + (linear - linear.detach())

    def check(self) -> None:
        z, found = (1.5 * torch.randn(2, 64, 16)).requires_grad_(), []
        for loss in (self, sigreg()):
            torch.manual_seed(0)
            value = loss(z)
            found.append((value.detach(), *torch.autograd.grad(value, z)))
        torch.testing.assert_close(*found, rtol=1e-3, atol=1e-5)


class VICReg(nn.Module):
    """The variance and covariance terms of Bardes, Ponce and LeCun (2022), weighted 25 : 1."""

    def forward(self, z: Tensor) -> Tensor:
        n, d = z.shape[-2:]
        z = z - z.mean(-2, keepdim=True)
        # Both Gram matrices have the covariance's sum of squares.
        gram = (z.mT @ z if d <= n else z @ z.mT) / (n - 1)
        variance = gram.diagonal(dim1=-2, dim2=-1) if d <= n else z.square().sum(-2) / (n - 1)
        hinge = (1 - (variance + 1e-4).sqrt()).relu().mean()
        correlated = gram.square().sum((-2, -1)) - variance.square().sum(-1)
        return hinge + 2 * correlated.mean() / (25 * d)


def inverse_multiquadric_mmd(z: Tensor) -> Tensor:
    """The unbiased MMD² to a sample of N(0, I), as in Wasserstein autoencoders.

    The kernel is the sum of c / (c + ‖x − y‖²) over seven c around 2d (Tolstikhin et al., 2018).
    """
    n, d = z.shape
    both = torch.cat([z, torch.randn_like(z)])
    squares = both.square().sum(1)
    distances = (squares[:, None] + squares - 2 * both @ both.T).clamp(min=0)
    with torch.no_grad():  # the slope by hand, which is several times quicker than autograd
        kernel, slope = torch.zeros_like(distances), torch.zeros_like(distances)
        for c in (2 * d * scale for scale in (0.1, 0.2, 0.5, 1, 2, 5, 10)):
            inverse = (distances + c).reciprocal_()
            kernel.add_(inverse, alpha=c)
            slope.addcmul_(inverse, inverse, value=-c)
        weights = torch.full_like(distances, -1 / n**2)
        weights[:n, :n] = weights[n:, n:] = (1 - torch.eye(n)) / (n * (n - 1))
    linear = (distances * (slope * weights)).sum()
    return (kernel * weights).sum() + (linear - linear.detach())


def twins_of(x: Tensor) -> Tensor:
    return nn.functional.normalize(torch.randn_like(x), dim=-1).mul(x.norm(dim=-1, keepdim=True))


def dense_test(x: Tensor, resamples: int = 999) -> Tensor:
    """The ten lines that anyone would write: three `cdist`s and one product with the signs."""
    (n, d), twins = x.shape[-2:], twins_of(x)

    def kernel(a: Tensor, b: Tensor) -> Tensor:
        return torch.exp(-(torch.cdist(a, b) ** 2) / d)

    cross = kernel(x, twins)
    g = kernel(x, x) + kernel(twins, twins) - cross - cross.mT
    g.diagonal(dim1=-2, dim2=-1).zero_()
    signs = torch.randn(resamples, n, device=x.device).sign()
    reached = ((signs @ g) * signs).sum(-1) >= g.sum((-2, -1))[..., None]
    return (1 + reached.sum(-1)) / (resamples + 1)
