"""The corpus of short runs with Lightning. It uses public names only."""

import functools
import itertools

import lightning as L
import torch
from torch import nn
from torch.utils.data import DataLoader

import torchsphere as ts
from torchsphere import callbacks

from .calls import inputs


class Model(L.LightningModule):
    def __init__(self, regularizer, scale):
        super().__init__()
        self.encoder, self.loss, self.scale = nn.Linear(12, 6), regularizer(), scale
        self.losses = []

    def forward(self, x):
        z = self.loss(self.encoder(x))
        return z.sin().mean() if z.ndim else z  # the layer returns its input

    def training_step(self, batch):
        loss = self(batch)
        self.log("zeta", self.loss.last_zeta, on_step=False, on_epoch=True)
        self.losses.append(loss.detach())
        return loss

    def validation_step(self, batch):
        return {"z": self.scale * self.encoder(batch)}

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), 0.001)


def trainer(callback, **options):
    quiet = ("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary")
    watching = [callback(), L.pytorch.callbacks.EarlyStopping("zeta", patience=9)]
    return L.Trainer(accelerator="cpu", callbacks=watching, **dict.fromkeys(quiet, False) | options)


def fitted(
    callback, rows=96, *, regularizer=None, compiled=False, scale=1.0, resumed=False, **options
):
    """What a short training leaves behind."""
    x, regularizer = inputs()["cone"][:rows], regularizer or ts.SphericalLoss
    torch.manual_seed(0)
    model, loader = Model(regularizer, scale), DataLoader(x, 32)
    if compiled:
        torch.compiler.reset()
        model.forward = torch.compile(model.forward, backend="eager")
        model(x[:32])
    run = trainer(callback, max_epochs=2, **options)
    run.fit(model, loader, loader)
    if resumed:
        run.save_checkpoint("run.ckpt")
        model, run = Model(regularizer, scale), trainer(callback, max_epochs=4, **options)
        run.fit(model, loader, loader, ckpt_path="run.ckpt")
    weight = model.loss.strength if hasattr(model.loss, "strength") else model.loss.weight
    state = {"weight": weight, "state dict": model.state_dict()}
    return {"epochs": run.current_epoch, "losses": model.losses} | state, run.callback_metrics


def validated_after_the_fit():
    loader = DataLoader(inputs()["cone"], 32)
    run = trainer(lambda: callbacks.SymmetryMonitor("z", n_resamples=39), max_epochs=1)
    run.fit(model := Model(ts.SphericalLoss, 1.0), loader)
    return run.validate(model, loader, verbose=False)


def watched_sequences(layout, pool):
    class Echo(L.LightningModule):
        def validation_step(self, batch):
            return {"z": batch}

    z = inputs()["cone"].view(30, *[(4,), (2, 2)][len(layout) - 3], 12)
    monitor = callbacks.SymmetryMonitor("z", layout=layout, pool=pool, n_resamples=39)
    return trainer(lambda: monitor).validate(Echo(), DataLoader(z.bfloat16(), 16), verbose=False)


def watched_groups(as_labels):
    class Echo(L.LightningModule):
        def validation_step(self, batch):
            return {"z": batch[0]}

    clips = [*zip(inputs()["spherical"], (torch.arange(120) // 3).tolist(), strict=True)]
    monitor = callbacks.SymmetryMonitor("z", groups=lambda x: as_labels(x[1]), n_resamples=39)
    return trainer(lambda: monitor).validate(Echo(), DataLoader(clips, 16), verbose=False)


def cases():
    """Each case's name, and the function that runs it."""
    monitor = functools.partial(callbacks.SymmetryMonitor, n_resamples=39)
    schedulers = {
        "warm-up": lambda: callbacks.LossWeightScheduler(100),
        "a short warm-up": lambda: callbacks.LossWeightScheduler(3),
        "steering": lambda: callbacks.LossWeightScheduler(2, target_zeta=0.01),
    }
    watchers = schedulers | {
        "monitor": lambda: monitor("z", explain=True),
        "monitor of a module": lambda: monitor(module="encoder", stages=("train", "val")),
        "monitor of the epoch": lambda: monitor("z", whole_epoch=True, center="differences"),
    }
    runs = {
        "plain": {},
        "a last batch of one": {"rows": 97},
        "collapsed": {"scale": 0.0},
        "accumulated": {"rows": 120, "accumulate_grad_batches": 2},
        "resumed": {"resumed": True},
    }
    weighted = functools.partial(ts.SphericalLoss, weight=0.3, learnable=True, spread=1)
    scheduled = {
        f"{name}{', resumed' * resumed}": {"regularizer": regularizer, "resumed": resumed}
        for name, regularizer in {
            "a weight": weighted,
            "a layer": lambda: ts.SphericalRegularization(),  # the first releases lack it
        }.items()
        for resumed in (False, True)
    }
    runs_of = [
        *itertools.product(watchers, runs.items()),
        *itertools.product(schedulers, scheduled.items()),
        *((name, ("compiled", {"compiled": True})) for name in ("warm-up", "monitor of a module")),
    ]
    others = {
        f"Trainer with monitor / {layout} / {pool}": functools.partial(
            watched_sequences, layout, pool
        )
        for layout, pool in (
            ("ntd", "random"),
            ("ntd", "mean"),
            ("nvd", "random"),
            ("nvtd", "random"),
        )
    }
    for name, as_labels in (("a tensor", torch.clone), ("a list", torch.Tensor.tolist)):
        others[f"Trainer with monitor / groups in {name}"] = functools.partial(
            watched_groups, as_labels
        )
    others["Trainer with monitor / validated after the fit"] = validated_after_the_fit
    return {
        f"Trainer with {name} / {run}": functools.partial(fitted, watchers[name], **options)
        for name, (run, options) in runs_of
    } | others
