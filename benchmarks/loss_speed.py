"""The loss's forward and backward pass, beside its rivals'."""

from collections.abc import Callable

import torch
from geomloss import SamplesLoss
from torch import Tensor

import torchsphere as ts
from benchmarks.measure import Task, header, peak_mib, row, run_parts, seconds
from benchmarks.rivals import VICReg, koleo, sigreg


def gaussian_mmd(d: int) -> Callable[[Tensor], Tensor]:
    """GeomLoss's MMD between the rows and a Gaussian sample."""
    mmd = SamplesLoss("gaussian", blur=(d / 2) ** 0.5, backend="tensorized")
    return lambda z: mmd(z, torch.randn_like(z))


LOSSES: dict[str, Callable[[int], Callable[[Tensor], Tensor]]] = {
    "DivergenceLoss": lambda d: ts.DivergenceLoss(),
    "Student kernel": lambda d: ts.DivergenceLoss(kernel="student"),
    "in blocks of 256": lambda d: ts.DivergenceLoss(block_size=256),
    "SphericalLoss": lambda d: ts.SphericalLoss(spread=1, norms="gaussian"),
    "SIGReg (lightly)": lambda d: sigreg(),
    "Gaussian MMD (GeomLoss)": gaussian_mmd,
    "VICReg": lambda d: VICReg(),
    "KoLeo": lambda d: koleo,
}


MEASURES: dict[str, Callable[[Tensor], Tensor]] = {
    "zeta, paired": lambda z: ts.zeta(z),
    "zeta, analytic": lambda z: ts.zeta(z, estimator="analytic"),
    "zscore": lambda z: ts.SphericalAsymmetry().zscore(z),
}


def step(name: str, n: int, d: int) -> Task:
    loss = MEASURES.get(name) or LOSSES[name](d)
    loss(torch.randn(8, d, requires_grad=True)).backward()  # loads what a first call needs
    z = torch.randn(n, d, requires_grad=True)
    return lambda: torch.autograd.grad(loss(z), z)


def times() -> None:
    header("time over ours", *LOSSES)
    for n, d in ((16, 32), (1024, 512), (4096, 256)):
        own, *others = seconds({name: step(name, n, d) for name in LOSSES}, 5).values()
        row(f"{n}×{d}", f"1 ({own * 1e3:.1f} ms)", *(f"{other / own:.2f}" for other in others))


def memory() -> None:
    header("peak MiB", *LOSSES)
    row("4096×256", *(f"{peak_mib(step, name, 4096, 256):.0f}" for name in LOSSES))

    header("forward and backward, 16,384×256", "peak MiB beyond the data")
    for name in ("DivergenceLoss", "SphericalLoss", *MEASURES):
        row(name, f"{peak_mib(step, name, 16_384, 256):.0f}")


if __name__ == "__main__":
    run_parts(__doc__, times, memory)
