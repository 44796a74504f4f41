"""The corpus of calls: every input with every call. It uses public names only."""

import copy
import functools
import itertools

import lightning as L
import pandas as pd
import torch
from torch import nn
from torch.nn.functional import layer_norm, normalize
from torch.utils.data import DataLoader

import torchsphere as ts
from torchsphere import callbacks, metrics, plots


def inputs():
    torch.manual_seed(0)
    x = torch.randn(120, 12)
    cone = x * torch.linspace(0.5, 2, 12) + 1
    units = torch.tensor([12, 15000, 0.4, 5]), torch.tensor([40, 50000, 36.8, 1013])
    batch = torch.randn(2, 3, 40, 6)
    return {
        "spherical": x,
        "cone": cone,
        "unit rows": normalize(cone),
        "LayerNorm rows": normalize(layer_norm(cone, [12], 1 + x[0] / 50, x[1] / 50)),
        "heavy tails": x / torch.randn(120, 1),
        "d > n": torch.randn(30, 80) + 0.2,
        "two rows": x[:2] * torch.tensor([[1], [9]]),
        "mixed units": x[:, :4].double() * units[0] + units[1],
        "timestamps": torch.cat([1.7e9 + 60 * torch.arange(120).double()[:, None], x], 1),
        "batch": batch,
        "batch with a zero row": batch.index_put((torch.tensor(0),) * 3, torch.tensor(0.0)),
        "float64": cone.double(),
        "float16": cone.half(),
        "bfloat16": cone.bfloat16(),
        "int8": (10 * cone).to(torch.int8),
        "array": cone.numpy(),
        "data frame": pd.DataFrame(cone.numpy()).add_prefix("f"),
        "copies": torch.cat([x, x[:30]]),
        "zero rows": torch.cat([cone, 0 * x[:7]]),
        "all zero": 0 * x,
    }


def with_gradient(function, x):
    """The value, and its gradient if x can have one."""
    if not (torch.is_tensor(x) and x.is_floating_point()):
        return function(x)
    value = function(x := x.clone().requires_grad_())
    return value, torch.autograd.grad(value.sin().sum(), x)


def streamed(x, **options):
    metric = metrics.StreamingSymmetryTest(32, generator=0, **options)
    for start in range(0, len(x), 50):
        metric.update(x[start : start + 50])
    return metric.compute(), metric.result()


def whitened(x, **options):
    """Inner products, since the sign of an axis is arbitrary."""
    layer = ts.whitening(x, **options)
    return layer.weight.T @ layer.weight, layer.weight.T @ layer.bias


def drawn(x):
    result = ts.symmetry_test(x, n_resamples=39, generator=0)
    return len(plots.plot_report(result, ts.explain(x)).axes)


def collected(x):
    model = nn.Sequential(nn.Linear(x.shape[-1], 8), nn.Tanh())
    return ts.collect(model, x.split(16))


TESTS = [
    {},
    {"center": "differences"},
    {"center": "median"},
    {"center": "mean", "block_size": 16},
    {"symmetry": "elliptical", "center": "median"},
    {"symmetry": "central"},
    {"symmetry": "coordinate", "kernel": "laplace"},
    {"method": "rotation", "stop_after": 5},
    {"method": "rotation", "statistic": "zeta"},
    {"bandwidth": "paper"},
    {"bandwidth": [1.0, 3.0], "block_size": 16},
    {"bandwidth": "learned"},
]
LOSSES = [{}, {"spread": 1, "block_size": 16}, {"radius": None, "estimator": "paired"}]


def calls():
    def test(x, **options):
        return ts.symmetry_test(x, n_resamples=39, generator=0, **options)

    def loss(x, **options):
        return with_gradient(ts.SphericalLoss(**options), x)

    def zeta(x, **options):
        return with_gradient(functools.partial(ts.zeta, generator=0, **options), x)

    def gaussian_test(x, **options):
        return ts.gaussian_test(x, n_resamples=39, generator=0, **options)

    with_options = {
        "symmetry_test": (test, TESTS),
        "gaussian_test": (gaussian_test, [{}, {"std": None}]),
        "zeta": (zeta, [{}, {"estimator": "analytic"}]),
        "SphericalLoss": (loss, LOSSES),
        "stream": (streamed, [{}, {"center": "differences"}]),
        "whitening": (whitened, [{}, {"strength": 0.25, "basis": "original"}]),
    }
    return {
        f"{name}({', '.join(f'{k}={v}' for k, v in options.items())})": functools.partial(
            function, **options
        )
        for name, (function, option_sets) in with_options.items()
        for options in option_sets
    } | {
        "explain": lambda x: ts.explain(x),
        "isotropy": lambda x: ts.isotropy(x),
        "compare": lambda x: ts.compare({"all": x, "twice": 2 * x, "some": x[:20]}).to_dict(),
        "collect": collected,
        "power": lambda x: ts.power(x, [10, 20], repetitions=5, n_resamples=39, generator=0),
        "SphericalAsymmetry": lambda x: with_gradient(ts.SphericalAsymmetry(learnable=True), x),
        "SphericalAsymmetry.fit": lambda x: ts.SphericalAsymmetry().fit(x, steps=2).multiplier,
        "SphericalRegularization": lambda x: with_gradient(ts.SphericalRegularization(), x),
    }


class Model(L.LightningModule):
    def __init__(self, scale=1.0):
        super().__init__()
        self.encoder, self.loss, self.scale = nn.Linear(12, 6), ts.SphericalLoss(), scale
        self.losses = []

    def forward(self, x):
        return self.loss(self.encoder(x))

    def training_step(self, batch):
        loss = self(batch)
        self.log("zeta", self.loss.last_zeta, on_step=False, on_epoch=True)
        self.losses.append(loss.detach())
        return loss

    def validation_step(self, batch):
        return {"z": self.scale * self.encoder(batch)}

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), 0.001)


def fitted(x, callback, *, compiled=False, scale=1.0):
    """What a short training leaves behind."""
    model, loader = Model(scale), DataLoader(x, 32)
    if compiled:
        torch.compiler.reset()
        model.forward = torch.compile(model.forward, backend="eager")
        model(x[:32])
    quiet = ("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary")
    watching = [callback(), L.pytorch.callbacks.EarlyStopping("zeta", patience=9)]
    trainer = L.Trainer(
        accelerator="cpu", max_epochs=2, callbacks=watching, **dict.fromkeys(quiet, False)
    )
    trainer.fit(model, loader, loader)
    state = {"weight": model.loss.weight, "state dict": model.state_dict()}
    return {
        "epochs": trainer.current_epoch,
        "losses": model.losses,
    } | state, trainer.callback_metrics


def trainings(x):
    monitor = functools.partial(callbacks.SymmetryMonitor, n_resamples=39)
    watchers = {
        "warm-up": lambda: callbacks.LossWeightScheduler(100),
        "steering": lambda: callbacks.LossWeightScheduler(2, target_zeta=0.01),
        "monitor": lambda: monitor("z", explain=True),
        "monitor of a module": lambda: monitor(module="encoder", stages=("train", "val")),
        "monitor of the epoch": lambda: monitor("z", whole_epoch=True, center="differences"),
    }
    runs = {
        "plain": functools.partial(fitted, x[:96]),
        "a last batch of one": functools.partial(fitted, x[:97]),
        "collapsed": functools.partial(fitted, x[:96], scale=0.0),
        "compiled": functools.partial(fitted, x[:96], compiled=True),
    }
    return {
        f"Trainer with {name} / {run}": functools.partial(runs[run], watchers[name])
        for name, run in itertools.product(watchers, runs)
        if run != "compiled" or name in ("warm-up", "monitor of a module")
    }


def tokens():
    """Calls that take positions and a mask."""
    torch.manual_seed(0)
    z, real = torch.randn(24, 5, 8), torch.arange(5) < torch.randint(1, 6, (24, 1))
    dtypes = (torch.bool, torch.int64, torch.uint8, torch.uint32, torch.float32)
    masks = {str(dtype): real.to(dtype) for dtype in dtypes} | {"labels": 100 * real - 100}

    def attached(mask):
        model = nn.Sequential(nn.Tanh())
        layer = ts.SphericalRegularization(layout="ntd", pool="mean")
        layer.attach(model, "0", mask=lambda _: mask)
        return with_gradient(model, z)

    takers = {
        "as_rows": lambda mask: ts.as_rows(z, "ntd", mask=mask, generator=0),
        "SphericalLoss": lambda mask: ts.SphericalLoss(layout="ntd", pool="last")(z, mask),
        "collect": lambda mask: ts.collect(nn.Tanh(), [z], "", layout="ntd", mask=lambda _: mask),
        "attach": attached,
    }
    return {
        f"{name} of tokens / {kind} mask": functools.partial(takers[name], masks[kind])
        for name, kind in itertools.product(takers, masks)
    }


def large():
    """Sizes at which the test takes another route, or at which time shows."""
    torch.manual_seed(0)
    pair, many, wide = torch.randn(2, 17000, 2), torch.randn(500, 50, 8), torch.randn(700, 200) + 1
    pair[0] += 1
    many[0, 0] = 0
    test = functools.partial(ts.symmetry_test, generator=0)
    return {
        "symmetry_test() / one clear and one spherical data set": lambda: test(pair),
        "symmetry_test() / many rows": lambda: test(pair[0].repeat(1, 2).cumsum(1)),
        "symmetry_test(center=median) / wide": lambda: test(wide.exp(), center="median"),
        "symmetry_test(method=rotation) / pooled": lambda: test(
            wide.view(-1, 700)[:12], method="rotation"
        ),
        "isotropy / many data sets with a zero row": lambda: ts.isotropy(many),
        "explain / wide": lambda: ts.explain(wide),
        "compare / wide": lambda: ts.compare({"a": wide, "b": wide[:100] - 1}).to_dict(),
    }


def cases():
    """Each case's name, and the function that runs it."""
    given = inputs()
    crossed = {
        f"{name} / {kind}": lambda call=call, x=x: call(copy.deepcopy(x))
        for (name, call), (kind, x) in itertools.product(calls().items(), given.items())
    }
    others = {
        "gaussian_zeta": lambda: ts.gaussian_zeta(given["cone"].T.cov()),
        "plot_report": lambda: drawn(given["cone"]),
        "plot_comparison": lambda: len(
            plots.plot_comparison(ts.compare({"a": given["cone"]})).axes
        ),
        "the warning's module": lambda: type(ts.SymmetryWarning.__module__) is str,
    }
    return crossed | others | trainings(given["cone"]) | tokens() | large()
