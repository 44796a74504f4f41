"""One run: train a backbone and a projector on two views, then probe the backbone."""

from collections.abc import Callable
from pathlib import Path
from statistics import fmean
from typing import NamedTuple

import torch
from torch import Tensor, nn

import torchsphere as ts
from benchmarks.rivals import QuickSIGReg, VICReg, VISReg, info_nce

from .data import Labelled, Splits, augment, load

FEATURES = 256
SCHEDULES = {16: (1500, 1e-3), 256: (300, 5e-3)}  # steps and learning rate, by batch size
LABELS, LABEL_SETS = 200, 5
NORMS = {"ours": "gaussian", "equal norms": "equal"}
REGULARIZERS = {"SIGReg": QuickSIGReg, "VISReg": VISReg, "VICReg": VICReg}


class Run(NamedTuple):
    """`setting` is a weight, InfoNCE's temperature, or our weight, spread and block size."""

    data: str
    batch: int
    width: int
    method: str
    setting: tuple[float, ...]
    seed: int


def backbone() -> nn.Module:
    layers: list[nn.Module] = []
    for inputs, outputs, stride in ((1, 16, 1), (16, 32, 2), (32, 64, 2)):
        convolution = nn.Conv2d(inputs, outputs, 3, stride, 1, bias=False)
        layers += [convolution, nn.BatchNorm2d(outputs), nn.ReLU(inplace=True)]
    model = nn.Sequential(*layers, nn.Flatten(), *_hidden(1024))
    return model.to(memory_format=torch.channels_last)  # type: ignore[call-overload, no-any-return]


def _hidden(inputs: int) -> list[nn.Module]:
    return [nn.Linear(inputs, FEATURES, bias=False), nn.BatchNorm1d(FEATURES), nn.ReLU()]


def objective(run: Run) -> Callable[[Tensor], Tensor]:
    """The whole loss, for views `(2, n, d)`."""
    weight = run.setting[0]
    if run.method == "InfoNCE":
        return lambda z: info_nce(z, weight)
    if run.method in NORMS:
        block_size = int(run.setting[2]) if run.setting[2:] else None
        regularizer: nn.Module = ts.SphericalLoss(
            norms=NORMS[run.method], spread=run.setting[1], block_size=block_size
        )
    else:
        regularizer = REGULARIZERS[run.method]()
    return lambda z: (z[0] - z[1]).square().mean() + weight * regularizer(z)


def train(run: Run, fashion: Path) -> dict[str, float]:
    """The accuracies of the backbone, and the participation rank of the projector's output."""
    torch.set_num_threads(1)
    torch.manual_seed(run.seed)
    data, features = load(run.data, fashion), backbone()
    if run.method in ("raw pixels", "untrained"):
        return probe(features.eval() if run.method == "untrained" else nn.Flatten(), data)

    model = nn.Sequential(features, *_hidden(FEATURES), nn.Linear(FEATURES, run.width))
    (steps, rate), loss = SCHEDULES[run.batch], objective(run)
    optimizer = torch.optim.AdamW(model.parameters(), rate, fused=True)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    images, unseen = data.train.images, torch.empty(0, dtype=torch.long)
    for _ in range(steps):
        if len(unseen) < run.batch:
            unseen = torch.randperm(len(images))
        rows, unseen = unseen.tensor_split([run.batch])
        z = model(augment(images[rows.repeat(2)], run.data))
        optimizer.zero_grad()
        loss(z.view(2, run.batch, -1)).backward()
        optimizer.step()
        schedule.step()
    covariance = _embed(model.eval(), data.validation).double().T.cov()
    rank = covariance.trace() ** 2 / covariance.square().sum()
    return probe(features, data) | {"rank": float(rank)}


def probe(model: nn.Module, data: Splits) -> dict[str, float]:
    """A linear classifier and 10 weighted neighbours, averaged over several sets of labels."""
    known = Labelled(*(part[: LABELS * LABEL_SETS] for part in data.train))
    held_out = {name: getattr(data, name) for name in ("validation", "test")}
    embedded = {name: _embed(model, split) for name, split in held_out.items()}
    found: dict[str, list[float]] = {}
    for x, y in zip(_embed(model, known).split(LABELS), known.labels.split(LABELS), strict=True):
        mean, scale = x.mean(0), x.var(0).sum().sqrt() + 1e-12
        x = (x - mean) / scale
        linear = _logistic_regression(x, y)
        for name, split in held_out.items():
            new = (embedded[name] - mean) / scale
            cosines, nearest = (nn.functional.normalize(new) @ nn.functional.normalize(x).T).topk(
                10
            )
            votes = (nn.functional.one_hot(y)[nearest] * (10 * cosines).exp()[..., None]).sum(1)
            for kind, scores in (("linear", linear(new)), ("neighbours", votes)):
                right = (scores.argmax(1) == split.labels).float().mean()
                found.setdefault(f"{name} {kind}", []).append(float(right))
    return {name: fmean(values) for name, values in found.items()}


@torch.no_grad()
def _embed(model: nn.Module, split: Labelled) -> Tensor:
    return torch.cat([model(images) for images in split.images.split(500)])


def _logistic_regression(x: Tensor, y: Tensor) -> nn.Module:
    head = nn.Linear(x.shape[1], 10)
    optimizer = torch.optim.LBFGS(head.parameters(), max_iter=40, line_search_fn="strong_wolfe")

    def closure() -> Tensor:
        optimizer.zero_grad()
        loss = nn.functional.cross_entropy(head(x), y) + 1e-4 * head.weight.square().sum()
        loss.backward()
        return loss

    optimizer.step(closure)
    return head
