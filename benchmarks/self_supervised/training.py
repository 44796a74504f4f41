"""One run: train a backbone and a projector on two views, then probe the backbone."""

from collections.abc import Callable
from pathlib import Path
from statistics import fmean
from typing import NamedTuple

import torch
from torch import Tensor, nn

from benchmarks.ours import OURS, final_readings, our_loss, trained_together
from benchmarks.rivals import QuickSIGReg, VICReg, VISReg, info_nce, koleo
from benchmarks.tuning import Run, Scores

from .data import Labelled, Splits, augment, load, load_cifar

FEATURES = 256
FLOORS = ("raw pixels", "untrained")
REGULARIZERS: dict[str, Callable[[], Callable[[Tensor], Tensor]]] = {
    "KoLeo": lambda: koleo,
    "SIGReg": QuickSIGReg,
    "VISReg": VISReg,
    "VICReg": VICReg,
}


class Recipe(NamedTuple):
    """`width` is the projector's, and the probes see `label_sets` sets of so many `labels`."""

    data: str
    batch: int
    width: int
    steps: int
    learning_rate: float
    labels: int = 200
    label_sets: int = 5


RECIPES = {
    f"{recipe.data}, {recipe.batch}, {recipe.width}": recipe
    for recipe in (
        Recipe("CIFAR-10", 128, 128, 800, 3e-3, labels=22_000, label_sets=1),
        Recipe("Fashion-MNIST", 256, 512, 300, 5e-3),
        Recipe("MNIST", 16, 512, 1500, 1e-3),
        Recipe("MNIST", 256, 512, 300, 5e-3),
    )
}


def backbone(data: str) -> nn.Module:
    convolutions, outputs = [(1, 16, 1), (16, 32, 2), (32, 64, 2)], 1024
    if data == "CIFAR-10":
        convolutions, outputs = [(3, 16, 1), (16, 48, 2), (48, 96, 2), (96, 128, 2)], 512
    layers: list[nn.Module] = []
    for before, after, stride in convolutions:
        convolution = nn.Conv2d(before, after, 3, stride, 1, bias=False)
        layers += [convolution, nn.BatchNorm2d(after), nn.ReLU(inplace=True)]
    model = nn.Sequential(*layers, nn.Flatten(), *_hidden(outputs))
    return model.to(memory_format=torch.channels_last)  # type: ignore[call-overload, no-any-return]


def _hidden(inputs: int) -> list[nn.Module]:
    return [nn.Linear(inputs, FEATURES, bias=False), nn.BatchNorm1d(FEATURES), nn.ReLU()]


def regularizer(run: Run, d: int) -> Callable[[Tensor], Tensor]:
    """For views `(2, n, d)`."""
    if run.method in OURS:
        return our_loss(run.method, d, run.setting)
    if run.method == "InfoNCE":
        return lambda z: info_nce(z, run.setting)
    rival = REGULARIZERS[run.method]()
    return lambda z: run.setting * rival(z)


def train(fashion: Path, cifar: Path, run: Run) -> Scores:
    """The accuracies of the backbone, in percent."""
    torch.set_num_threads(1)
    torch.manual_seed(run.seed)
    recipe = RECIPES[run.recipe]
    data = load_cifar(cifar) if recipe.data == "CIFAR-10" else load(recipe.data, fashion)
    features = nn.Flatten() if run.method == "raw pixels" else backbone(recipe.data)
    scores = {} if run.method in FLOORS else _fit(features, data.train.images, run)
    return scores | probe(features.eval(), data, recipe.labels, recipe.label_sets)


def _fit(features: nn.Module, images: Tensor, run: Run) -> Scores:
    recipe = RECIPES[run.recipe]
    model = nn.Sequential(features, *_hidden(FEATURES), nn.Linear(FEATURES, recipe.width))
    loss, unseen = regularizer(run, recipe.width), torch.empty(0, dtype=torch.long)
    optimizer = torch.optim.AdamW(trained_together(model, loss), recipe.learning_rate, fused=True)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, recipe.steps)
    for _ in range(recipe.steps):
        if len(unseen) < recipe.batch:
            unseen = torch.randperm(len(images))
        rows, unseen = unseen.tensor_split([recipe.batch])
        z = model(augment(images[rows.repeat(2)], recipe.data)).view(2, recipe.batch, -1)
        invariance = 0 if run.method == "InfoNCE" else (z[0] - z[1]).square().mean()
        optimizer.zero_grad()
        (invariance + loss(z)).backward()
        optimizer.step()
        schedule.step()
    return final_readings(loss, z)


def probe(model: nn.Module, data: Splits, labels: int, label_sets: int) -> Scores:
    """A linear classifier and 10 weighted neighbours, averaged over several sets of labels."""
    known = Labelled(*(part[: labels * label_sets] for part in data.train))
    held_out = {name: getattr(data, name) for name in ("validation", "test")}
    embedded = {name: _embed(model, split) for name, split in held_out.items()}
    found: dict[str, list[float]] = {}
    for x, y in zip(_embed(model, known).split(labels), known.labels.split(labels), strict=True):
        mean, scale = x.mean(0), x.var(0).sum().sqrt() + 1e-12
        x = (x - mean) / scale
        linear = _logistic_regression(x, y, 0.02 / labels)
        for name, split in held_out.items():
            new = (embedded[name] - mean) / scale
            cosines, nearest = _nearest(new, x)
            votes = (nn.functional.one_hot(y)[nearest] * (10 * cosines).exp()[..., None]).sum(1)
            for kind, scores in (("linear", linear(new)), ("neighbours", votes)):
                right = (scores.argmax(1) == split.labels).float().mean()
                found.setdefault(f"{name} {kind}", []).append(float(right))
    percent = {name: 100 * fmean(values) for name, values in found.items()}
    return percent | {"merit": fmean(x for name, x in percent.items() if "validation" in name)}


def _nearest(new: Tensor, known: Tensor) -> tuple[Tensor, Tensor]:
    new, known = nn.functional.normalize(new), nn.functional.normalize(known)
    found = [(some @ known.T).topk(10) for some in new.split(500)]
    return torch.cat([x.values for x in found]), torch.cat([x.indices for x in found])


@torch.no_grad()
def _embed(model: nn.Module, split: Labelled) -> Tensor:
    return torch.cat([model(images) for images in split.images.split(500)])


def _logistic_regression(x: Tensor, y: Tensor, decay: float) -> nn.Module:
    head = nn.Linear(x.shape[1], 10)
    optimizer = torch.optim.LBFGS(head.parameters(), max_iter=40, line_search_fn="strong_wolfe")

    def closure() -> Tensor:
        optimizer.zero_grad()
        loss = nn.functional.cross_entropy(head(x), y) + decay * head.weight.square().sum()
        loss.backward()
        return loss

    optimizer.step(closure)
    return head
