"""The level, and each call's time and peak memory beside its rival's. It downloads nothing."""

import argparse
import functools
import importlib.util
import os
from collections.abc import Callable, Sequence
from typing import Any
from unittest import mock

import torch
from torch import Tensor, nn
from torch.nn.functional import mse_loss

import torchsphere as ts
from benchmarks.measure import Task, header, row
from benchmarks.rivals import VICReg, dense_test, info_nce, koleo, plain_sigreg
from torchsphere._base import slowness, workspace
from torchsphere._base.devices import check_device
from torchsphere._testing.options import Options
from torchsphere._testing.planning import choose_route
from torchsphere._testing.routes.route import Workload

from .resnet import resnet18
from .timing import Stopwatch, Timing, over

DEADLINE = 240  # seconds, after which no further timing starts
PAPER = {"statistic": "zeta", "bandwidth": "paper"}
BATCH, WIDTH = 256, 128
_DENSE_NUMBERS = 2**30  # in one of the rival's matrices, or else it takes the data sets in chunks


class Run:
    """The tables for one device. With `tiny`, every size is cut so that a CPU can try them."""

    def __init__(self, device: torch.device, *, tiny: bool) -> None:
        self.device, self.tiny, self.watch = device, tiny, Stopwatch(device, DEADLINE)
        has_triton = device.type == "cuda" and importlib.util.find_spec("triton")
        self.backends = {"ours": "0"} | ({"with Triton": "1"} if has_triton else {})

    def randn(self, *shape: int) -> Tensor:
        sizes = [min(size, 16) for size in shape] if self.tiny else shape
        return torch.randn(sizes, device=self.device)

    def ours(self, x: Tensor, **options: Any) -> dict[str, Task]:
        """The test with each backend. It returns the p-values."""

        def test(switch: str) -> Tensor:
            with mock.patch.dict(os.environ, TORCHSPHERE_TRITON=switch):
                return ts.symmetry_test(x, generator=0, **options).pvalue

        return {name: functools.partial(test, switch) for name, switch in self.backends.items()}

    def level(self) -> None:
        header("spherical data sets, of heavy-tailed norms", "test", "rejected at 0.05")
        cases: list[tuple[tuple[int, ...], dict[str, Any]]] = [
            ((10_000, 50, 5), {}),
            ((1000, 300, 128), {}),
            ((1000, 60, 5), {"method": "rotation", "n_resamples": 99}),
        ]
        for shape, options in cases:
            x = self.randn(*shape) / self.randn(*shape)[..., :1]
            for name, test in self.ours(x, **options).items():
                rate = float((torch.as_tensor(test()) <= 0.05 + 1e-8).float().mean())
                error = (0.05 * 0.95 / len(x)) ** 0.5
                method = options.get("method", "swap")
                row(_size(x), f"{method}, {name}", f"{rate:.3f} ± {error:.3f}")

    def tests(self) -> None:
        header("test", *self.backends, "dense PyTorch, one bandwidth", "dense over ours")
        for shape in ((500, 64), (8192, 128), (8192, 768), (32_768, 128), (32_768, 768)):
            self._against_dense(self.randn(*shape))
        self._against_dense(self.randn(100_000, 50, 5))
        x = self.randn(2048, 128)
        found = self.watch.side_by_side(self.ours(x, method="rotation"))
        row(f"rotation, {_size(x)}", *found.values(), "", "")

    def _against_dense(self, x: Tensor) -> None:
        def dense() -> object:
            step = _DENSE_NUMBERS // (8 * 999 * x.shape[-2])
            return [*map(dense_test, x.split(step))] if x.ndim > 2 else dense_test(x)

        for name, options in (("the paper's", PAPER), ("default", {})):
            *own, rival = self.watch.side_by_side(self.ours(x, **options) | {"": dense}).values()
            row(f"{name}, {_size(x)}", *own, rival, ", ".join(over(rival, one) for one in own))

    def screen(self) -> None:
        header("screen", "ours", "on the CPU", "a batch of tests")
        x = self.randn(5000, 100, 3)
        tasks: dict[str, Task] = {
            "ours": functools.partial(ts.symmetry_screen, x),
            "on the CPU": functools.partial(ts.symmetry_screen, x.cpu()),
            "a batch": functools.partial(ts.symmetry_test, x),
        }
        row(_size(x), *self.watch.side_by_side(tasks).values())

    def losses(self) -> None:
        losses: dict[str, Callable[[Tensor], Tensor]] = {
            "Student": ts.DivergenceLoss(kernel="student").to(self.device),
            "Gaussian": ts.DivergenceLoss().to(self.device),
            "SphericalLoss": ts.SphericalLoss(norms="gaussian", spread=1).to(self.device),
            "SIGReg": plain_sigreg,
            "KoLeo": koleo,
            "VICReg": VICReg(),
            "InfoNCE": functools.partial(info_nce, temperature=0.2),
        }
        header("forward and backward", *losses)
        for shape in ((2, BATCH, WIDTH), (2, 4096, 256)):
            z = self.randn(*shape).requires_grad_()
            alone: dict[str, Task] = {k: functools.partial(_pass, f, z) for k, f in losses.items()}
            row(_size(z), *self.watch.side_by_side(alone).values())

        model = resnet18(WIDTH).to(self.device)
        images = self.randn(2 * BATCH, 3, 32, 32)[: 4 if self.tiny else None]
        step = functools.partial(_step, model, torch.optim.SGD(model.parameters(), 0.0), images)
        steps: dict[str, Task] = {k: functools.partial(step, f) for k, f in losses.items()}
        bare, *others = self.watch.side_by_side({"": lambda: step(None)} | steps).values()
        row(f"over a ResNet-18's step of {bare}", *(over(one, bare) for one in others))

    def settings(self) -> None:
        """What `workspace.ACCELERATOR` and `slowness.ACCELERATION` should be on this card."""
        sides = (1024, 2048, 4096, 8192)
        header("default test, by the side of a tile", *map(str, sides), "ACCELERATION")
        for shape in ((32_768, 128), (8192, 768), (20_000, 50, 5)):
            test = self.ours(x := self.randn(*shape))["ours"]
            found = self.watch.side_by_side(
                {str(side): functools.partial(_with_tiles, side, test) for side in sides}
            )
            size, speed = Workload(x.shape[:-2].numel(), *x.shape[-2:]), ""
            if isinstance(now := found[str(workspace.ACCELERATOR.tile_rows)], Timing):
                flops = size.sets * choose_route(Options.of(), size).flops
                speed = f"{flops / slowness.SECOND / now.seconds:.0f}"
            row(_size(x), *found.values(), speed)


def _size(x: Tensor) -> str:
    return "×".join(f"{size:,}" for size in x.shape)


def _pass(loss: Callable[[Tensor], Tensor], z: Tensor) -> object:
    return torch.autograd.grad(loss(z), z)


def _step(
    model: nn.Module,
    optimizer: torch.optim.Optimizer,
    images: Tensor,
    loss: Callable[[Tensor], Tensor] | None,
) -> None:
    """On two views, in mixed precision if that is CUDA's."""
    with torch.autocast(images.device.type, torch.float16, enabled=images.is_cuda):
        z = model(images).float().unflatten(0, (2, -1))
    optimizer.zero_grad()
    (mse_loss(z[0], z[1]) + (0 if loss is None else loss(z))).backward()
    optimizer.step()


def _with_tiles(side: int, task: Task) -> None:
    with mock.patch.object(workspace, "ACCELERATOR", workspace.Tiling(side, few_calls=True)):
        task()


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cuda")
    parser.add_argument("--tiny", action="store_true", help="only try that everything runs")
    args = parser.parse_args(argv)
    try:
        device = check_device(args.device)
    except ValueError as error:
        parser.error(str(error))
    card = torch.cuda.get_device_name(device) if device.type == "cuda" else device
    print(f"{card}, torch {torch.__version__}, torchsphere {ts.__version__}")
    torch.manual_seed(0)
    run = Run(device, tiny=args.tiny)
    for table in (run.level, run.tests, run.losses, run.screen, run.settings):
        table()


if __name__ == "__main__":
    main()
