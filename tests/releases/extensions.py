"""The corpus of ways to extend or store our objects. It uses public names only."""

import dataclasses
import functools
import inspect
import io
import itertools
import json
import pickle

import lightning as L
import torch
import yaml
from torch import nn
from torch.nn.utils import parametrize
from torch.utils.checkpoint import checkpoint
from torch.utils.data import DataLoader

import torchsphere as ts
from torchsphere import callbacks, metrics

from .calls import inputs, with_gradient
from .trainings import Model, fitted, trainer

MODULES = {
    "SphericalAsymmetry": {"estimator": "analytic", "learnable": True},
    "SphericalLoss": {"weight": 0.5},
    "DivergenceLoss": {"weight": 0.5},
    "SphericalRegularization": {},
}
SCALARS = {
    "SphericalAsymmetry": ("log_multiplier",),
    "SphericalLoss": ("weight", "raw_multiplier"),
    "DivergenceLoss": ("weight", "raw_bandwidth"),
    "SphericalRegularization": ("strength",),
}
PROPERTIES = {
    "SphericalAsymmetry": ("multiplier",),
    "SphericalLoss": ("weight", "multiplier"),
    "DivergenceLoss": ("weight",),
    "SphericalRegularization": ("strength",),
}
CALLBACKS = {
    "SymmetryMonitor": {"key": "z", "n_resamples": 39},
    "LossWeightScheduler": {"warmup_steps": 2, "target_zeta": 0.01},
}
HOOKS = [name for name in vars(L.Callback) if name.startswith(("on_", "setup", "teardown"))]
RESULTS = {
    "test": lambda x: ts.symmetry_test(x, generator=0),
    "test with a caveat": lambda x: ts.symmetry_test(x - x.mean(0), generator=0),
    "gaussian_test": lambda x: ts.gaussian_test(x, generator=0),
    "explain": lambda x: ts.explain(x),
    "isotropy": lambda x: ts.isotropy(x),
    "compare": lambda x: ts.compare({"a": x, "b": x + 1}),
    "knn_overlap": lambda x: ts.knn_overlap(x, x[:, :3], k=3),
    "local_dimension": lambda x: ts.local_dimension(x),
    "power": lambda x: ts.power(x, 20, repetitions=2, generator=0),
    "screen": lambda x: ts.symmetry_screen(x.view(3, 40, -1), generator=0),
}


def rows():
    return inputs()["cone"]


def built(name, **members):
    """One of our modules, or with members a subclass of it."""
    parent = getattr(ts, name)
    return (type("Own", (parent,), members) if members else parent)(**MODULES[name])


def reloaded(x):
    torch.save(x, file := io.BytesIO())
    return torch.load(io.BytesIO(file.getvalue()))


# Subclasses


def with_tripled_property(name, member):
    inherited = getattr(getattr(ts, name), member)
    tripled = property(lambda self: 3 * inherited.fget(self), inherited.fset)
    return with_gradient(built(name, **{member: tripled}), rows())


def with_a_float_for_its_weight(name):
    inherited = getattr(ts, name).weight
    weight = property(lambda self: float(inherited.fget(self)), inherited.fset)
    return with_gradient(built(name, weight=weight), rows())


def with_own_forward(name):
    def forward(self, z):
        return getattr(ts, name).forward(self, 2 * z) + 1

    return with_gradient(built(name, forward=forward), rows())


def steered_by_own_zeta(calls_parent):
    def forward(self, z):
        value = ts.SphericalLoss.forward(self, z) if calls_parent else self.weight * z.std()
        self.last_zeta = z.detach().mean().abs() / 1000
        return value

    scheduler = functools.partial(callbacks.LossWeightScheduler, target_zeta=0.01)
    return fitted(scheduler, regularizer=lambda: built("SphericalLoss", forward=forward))


def with_own_hook(name, hook):
    """A hook that does not call the parent's, which need not have had one."""
    own = type("Own", (getattr(callbacks, name),), {hook: lambda *_, **__: None})
    return fitted(lambda: own(**CALLBACKS[name]), rows=32)[0]["epochs"]


def stream_of_doubled_rows():
    class Own(metrics.StreamingSymmetryTest):
        def update(self, x):
            super().update(2 * x)

        def compute(self):
            return super().compute()["zeta"]

    (metric := Own(32, generator=0))(rows())
    return metric.compute()


# Hooks


def with_hooks(name):
    module = built(name)
    module.register_forward_pre_hook(lambda _, args: (args[0] + 1,))
    module.register_forward_hook(lambda _, __, output: 2 * output)
    return with_gradient(module, rows())


def captured_by_a_hook(when, how, run):
    model, seen = nn.Sequential(nn.Linear(12, 8), nn.Tanh(), nn.Linear(8, 2)), []
    keep = {"whole": lambda z: z, "changed": torch.sin}[how]
    steps = [
        lambda: model[1].register_forward_hook(lambda _, __, z: seen.append(keep(z))),
        lambda: ts.SphericalRegularization(0.5).attach(model, "1"),
    ]
    for step in steps if when == "before" else steps[::-1]:
        step()
    output = checkpoint(model, rows(), use_reentrant=False) if run == "again" else model(rows())
    (seen[0].square().mean() + output.mean()).backward()
    return model[0].weight.grad


# Attributes


def parametrized(name, scalar):
    parametrize.register_parametrization(module := built(name), scalar, nn.Softplus())
    return with_gradient(module, rows()), module.state_dict(), bool(repr(module))


def assigned(name, scalar, wrap):
    setattr(module := built(name), scalar, wrap(torch.tensor(0.25)))
    found = with_gradient(module, rows())
    return found, module.state_dict(), [key for key, _ in module.named_parameters()]


def strength_after_resuming(strength):
    """The layer has no state dict, so only the scheduler can bring its strength back."""
    loader, scheduler = DataLoader(rows(), 60), lambda: callbacks.LossWeightScheduler(2)
    first = trainer(scheduler, max_epochs=1)
    first.fit(Model(lambda: ts.SphericalRegularization(0.3), 1), loader)
    first.save_checkpoint("layer.ckpt")
    model = Model(lambda: ts.SphericalRegularization(*strength), 1)
    trainer(scheduler, max_epochs=2).fit(model, loader, ckpt_path="layer.ckpt")
    return model.loss.strength


# TorchScript


class Holder(nn.Module):
    """A model that is deployed with its regularizer still in it."""

    def __init__(self, name):
        super().__init__()
        self.encoder = nn.Linear(12, 4)
        self.ours = ts.whitening(rows()) if name == "whitening" else built(name)

    def forward(self, x):
        return self.encoder(x)


def deployed(name, how, is_called):
    model = Holder(name)
    model = nn.Sequential(model.ours, model.encoder).eval() if is_called else model.eval()
    program = torch.jit.script(model) if how == "script" else torch.jit.trace(model, rows())
    torch.jit.save(program, file := io.BytesIO())
    torch.testing.assert_close(torch.jit.load(io.BytesIO(file.getvalue()))(rows()), model(rows()))


def traced_measure():
    program = torch.jit.trace(
        ts.SphericalAsymmetry(estimator="analytic"), rows(), check_trace=False
    )
    torch.jit.save(program, file := io.BytesIO())
    return torch.jit.load(io.BytesIO(file.getvalue()))(rows())


# Results


def _numbers(result):
    public = {k: v for k, v in vars(result).items() if not k.startswith("_")}
    return {k: v for k, v in public.items() if isinstance(v, str | int | float)}


STORES = {
    "text through torch.load": lambda result: reloaded([str(result), repr(result), f"{result}"]),
    "text through YAML": lambda result: yaml.safe_dump([str(result), repr(result)]),
    "text through pickle": lambda result: pickle.loads(pickle.dumps(str(result))),
    "fields through YAML": lambda result: yaml.safe_dump(_numbers(result)),
    "fields through JSON": lambda result: json.dumps(_numbers(result)),
    "asdict through torch.load": lambda result: reloaded(dataclasses.asdict(result)),
    "vars through torch.load": lambda result: reloaded(vars(result)),
    "whole through torch.load": lambda result: str(reloaded(result)),
}


def stored(result, store):
    STORES[store](RESULTS[result](rows()))


def scheduler_state():
    scheduler = callbacks.LossWeightScheduler(2, target_zeta=0.01)
    fitted(lambda: scheduler)
    return json.loads(json.dumps(reloaded(scheduler.state_dict())))


def cases():
    """Each case's name, and the function that runs it."""
    scalars = [(name, scalar) for name in MODULES for scalar in SCALARS[name]]
    deployable = [*MODULES, "whitening"]
    calls = [
        *((with_tripled_property, name, x) for name in MODULES for x in PROPERTIES[name]),
        *itertools.product((with_own_forward, with_hooks), MODULES),
        *itertools.product([with_a_float_for_its_weight], ("SphericalLoss", "DivergenceLoss")),
        *((assigned, name, "radius", nn.Parameter) for name in ("SphericalLoss", "DivergenceLoss")),
        *itertools.product([steered_by_own_zeta], (False, True)),
        *itertools.product([with_own_hook], CALLBACKS, HOOKS),
        *itertools.product(
            [captured_by_a_hook], ("before", "after"), ("whole", "changed"), ("once", "again")
        ),
        *((parametrized, *x) for x in scalars),
        *((assigned, *x, wrap) for x in scalars for wrap in (torch.clone, nn.Parameter)),
        *itertools.product([strength_after_resuming], ((), (0.2,))),
        *itertools.product([deployed], deployable, ("script", "trace"), [False]),
        *itertools.product([deployed], deployable[-2:], ("script", "trace"), [True]),
        (traced_measure,),
        *itertools.product([stored], RESULTS, STORES),
        (stream_of_doubled_rows,),
        (scheduler_state,),
    ]

    def named(part):
        return part.__name__ if inspect.isroutine(part) or inspect.isclass(part) else str(part)

    return {" / ".join(map(named, call)): functools.partial(*call) for call in calls}
