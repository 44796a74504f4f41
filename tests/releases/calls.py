"""The corpus of calls: every input with every call. It uses public names only."""

import copy
import functools
import itertools

import pandas as pd
import torch
from torch import nn
from torch.nn.functional import layer_norm, normalize

import torchsphere as ts
from torchsphere import metrics, plots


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
        "bfloat16 with an offset": (100 + x).bfloat16(),
        "tight clusters in bfloat16": (x[torch.arange(120) % 6] + 0.01 * x.flip(0)).bfloat16(),
        "mostly collapsed": torch.cat([cone[:5], 1e-3 * cone[5:]]),
        "one huge row": torch.cat([1e5 * cone[:1], cone[1:]]),
    }


def with_gradient(function, x):
    """The value, and its gradient if x can have one."""
    if not (torch.is_tensor(x) and x.is_floating_point()):
        return function(x)
    value = function(x := x.clone().requires_grad_())
    return value, torch.autograd.grad(value.sin().sum(), x)


def with_parameters(module, x):
    """`with_gradient`, and the gradients of the module's parameters."""
    found, parameters = with_gradient(module, x), [*module.parameters()]
    return (found, torch.autograd.grad(module(x).sum(), parameters)) if parameters else found


def tested_by_the_module(x):
    measure = ts.SphericalAsymmetry().fit(x[..., ::2, :], steps=2)
    return measure.test(x[..., 1::2, :], n_resamples=39, generator=0)


def streamed(x, **options):
    metric = metrics.StreamingSymmetryTest(32, generator=0, **options)
    for start in range(0, len(x), 50):
        metric.update(x[start : start + 50])
    return metric.compute(), metric.result()


def screened(x):
    """What does not rest on random numbers."""
    screen = ts.symmetry_screen([x, x[:15]], n_resamples=99, generator=0)
    return screen.n, screen.parts["skew"], screen.parts["corners"], screen.pvalue.shape


def learned_under_adam(x):
    loss = ts.DivergenceLoss(learnable=True)
    optimizer = torch.optim.Adam(loss.parameters())
    for _ in range(10):
        optimizer.zero_grad()
        loss(x).backward()
        optimizer.step()
    return loss.last_bandwidth


def resumed(x, kind):
    """The optimizer goes on from a state that was not made by the version under test."""
    loss = getattr(ts, kind)(learnable=True)
    optimizer = torch.optim.Adam(loss.parameters())
    moments = {"step": 100.0, "exp_avg": 1e-3, "exp_avg_sq": 1e-6}
    state = {0: {name: torch.tensor(value) for name, value in moments.items()}}
    optimizer.load_state_dict(optimizer.state_dict() | {"state": state})
    for _ in range(10):
        optimizer.zero_grad()
        loss(x).backward()
        optimizer.step()
    return next(loss.parameters())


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
LOSSES = [
    {},
    {"spread": 1, "block_size": 16},
    {"radius": None, "estimator": "paired"},
    {"norms": "gaussian", "weight": 0.2, "spread": 1},
    {"norms": "gaussian", "learnable": True, "kernel": "laplace", "radius": 2},
    {"learnable": True, "estimator": "paired", "spread": 1},
]


def calls():
    def test(x, **options):
        return ts.symmetry_test(x, n_resamples=39, generator=0, **options)

    def loss(x, **options):
        return with_parameters(ts.SphericalLoss(**options), x)

    def divergence(x, **options):
        return with_gradient(ts.DivergenceLoss(**options), x)

    def zeta(x, **options):
        return with_gradient(functools.partial(ts.zeta, generator=0, **options), x)

    def gaussian_test(x, **options):
        return ts.gaussian_test(x, n_resamples=39, generator=0, **options)

    with_options = {
        "symmetry_test": (test, TESTS),
        "gaussian_test": (gaussian_test, [{}, {"std": None}]),
        "zeta": (zeta, [{}, {"estimator": "analytic"}]),
        "SphericalLoss": (loss, LOSSES),
        "DivergenceLoss": (
            divergence,
            [{}, {"radius": None}, {"block_size": 16, "bandwidth": 0.3}],
        ),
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
        "SphericalAsymmetry": lambda x: with_parameters(ts.SphericalAsymmetry(learnable=True), x),
        "SphericalAsymmetry, analytic": lambda x: with_parameters(
            ts.SphericalAsymmetry(learnable=True, estimator="analytic"), x
        ),
        "SphericalAsymmetry, wide": lambda x: with_parameters(ts.SphericalAsymmetry(1e3), x),
        "SphericalAsymmetry.test": tested_by_the_module,
        "knn_overlap": lambda x: ts.knn_overlap(x, x[..., :3], k=3),
        "SphericalAsymmetry.fit": lambda x: ts.SphericalAsymmetry().fit(x, steps=2).multiplier,
        "SphericalRegularization": lambda x: with_gradient(ts.SphericalRegularization(), x),
        "SphericalAsymmetry.zscore": lambda x: with_gradient(ts.SphericalAsymmetry().zscore, x),
        "local_dimension": lambda x: ts.local_dimension(x),
        "symmetry_screen": screened,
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


def grouped():
    """Calls that take labels."""
    given, labels = inputs(), torch.arange(120) // 3
    test = functools.partial(ts.symmetry_test, groups=labels, n_resamples=39, generator=0)

    def of_differences(x):
        """What does not rest on the random pairing."""
        result = test(x, center="differences")
        return result.n_tested, result.n_groups, result.exact, [*result.parts]

    takers = {
        "symmetry_test": test,
        "differences": of_differences,
        "blocks": functools.partial(test, block_size=32),
        "a learned bandwidth": functools.partial(test, bandwidth="learned"),
        "central symmetry": functools.partial(test, symmetry="central"),
        "local_dimension": lambda x: ts.local_dimension(x, groups=labels),  # which early ones lack
        "rotation": functools.partial(test, method="rotation"),
        "gaussian_test": lambda x: ts.gaussian_test(x, groups=labels, generator=0),
        "isotropy": lambda x: ts.isotropy(x, groups=labels),
        "explain": lambda x: ts.explain(x, groups=labels),
        "compare": lambda x: ts.compare({"a": x, "b": x.sin()}, groups=labels).to_dict(),
    }
    kinds = ("spherical", "cone", "bfloat16", "zero rows", "mostly collapsed")
    return {
        f"{name} with groups / {kind}": functools.partial(takers[name], given[kind][-120:])
        for name, kind in itertools.product(takers, kinds)
    }


def reloaded(make, x):
    """A loss's value after its state was loaded, and after a round trip of its type."""
    (loss := make()).load_state_dict(dict(make().state_dict()))
    torch.manual_seed(0)
    return loss(x), loss.double().float()(x), [*loss.state_dict()], loss.weight.dtype


def states():
    makers = {
        "Student": lambda: ts.DivergenceLoss(0.5, kernel="student"),
        "Gaussian": lambda: ts.DivergenceLoss(learnable=True, bandwidth=0.3),
        "Gaussian in half precision": lambda: ts.DivergenceLoss(0.5).half().float(),
        "SphericalLoss": lambda: ts.SphericalLoss(weight=0.25, spread=1),
    }
    x = inputs()["cone"]
    return {f"reloaded / {k}": functools.partial(reloaded, make, x) for k, make in makers.items()}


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
        "symmetry_test(method=rotation) / a pooled batch": lambda: test(
            wide.view(-1, 10, 700)[:3] - 1, method="rotation"
        ),
        "symmetry_test() / very wide": lambda: test(wide.view(8, -1) - 1),
        "isotropy / many data sets with a zero row": lambda: ts.isotropy(many),
        "symmetry_test() / few dimensions": lambda: test(wide.view(-1, 4)[:3000] - 1),
        "symmetry_test(method=rotation) / in blocks": lambda: test(
            pair[1, :900], method="rotation", block_size=128, n_resamples=39
        ),
        "symmetry_test(groups) / many tiles": lambda: test(
            pair[1, :2500], groups=torch.arange(2500) // 7
        ),
        "DivergenceLoss / many tiles": lambda: with_gradient(ts.DivergenceLoss(), pair[0, :1500]),
        "SphericalLoss / many tiles": lambda: with_gradient(
            ts.SphericalLoss(spread=1, norms="gaussian"), pair[0, :1500]
        ),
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
        "zeta under vmap": lambda: torch.vmap(functools.partial(ts.zeta, estimator="analytic"))(
            given["batch"][0]
        ),
        "SphericalAsymmetry under vmap": lambda: torch.vmap(
            ts.SphericalAsymmetry(estimator="analytic")
        )(given["batch"][0]),
        "gaussian_zeta": lambda: ts.gaussian_zeta(given["cone"].T.cov()),
        "plot_report": lambda: drawn(given["cone"]),
        "plot_comparison": lambda: len(
            plots.plot_comparison(ts.compare({"a": given["cone"]})).axes
        ),
        "augmented of other norms": lambda: (
            ts.symmetry_test(given["cone"], augmented=2 * given["spherical"], generator=0).exact
        ),
        "a learned bandwidth under Adam": lambda: learned_under_adam(given["cone"]),
        "DivergenceLoss with a resumed optimizer": lambda: resumed(given["cone"], "DivergenceLoss"),
        "SphericalLoss with a resumed optimizer": lambda: resumed(given["cone"], "SphericalLoss"),
        "the warning's module": lambda: type(ts.SymmetryWarning.__module__) is str,
    }
    return crossed | others | tokens() | grouped() | states() | large()
