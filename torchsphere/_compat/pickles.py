"""The private names that pickles of format 1 hold. Later pickles hold public names only.

One private name is still written: a model with an attached layer holds
`_models.attachment.Attachment` and its methods `_begin` and `_end`, which must keep those names.
This module imports no torch, since it loads with the package.
"""

import importlib
import sys
import types
from typing import Any

_PACKAGE = __name__.partition(".")[0]

# Where each public class was defined.
PUBLIC = {
    "Explanation": "_explain",
    "LossWeightScheduler": "callbacks._scheduler",
    "PowerResult": "_power",
    "SphericalAsymmetry": "_asymmetry",
    "SphericalLoss": "_loss",
    "SymmetryMonitor": "callbacks._monitor",
    "SymmetryResult": "_core.result",
    "SymmetryWarning": "_core.checks",
}

# These load as bare records, from which the `__setstate__` of a public class reads its options.
_PRIVATE = {
    "_core.bandwidth": ["Bandwidth"],
    "_core.kernels": ["Custom", "Gaussian", "InverseQuadratic", "Laplace"],
    "_core.plan": ["Plan"],
    "_core.ranks": ["Ranks"],
    "_core.seeds": ["Seeds"],
    "_core.twins": ["Symmetry", "_draw_with", "_flip", "_negate", "_permute", "_rotate"],
}
_KERNELS = {"Gaussian": "gaussian", "InverseQuadratic": "inverse_quadratic", "Laplace": "laplace"}

RECORDS = [
    type(name, (), {"__module__": f"{_PACKAGE}.{module}"})
    for module, names in _PRIVATE.items()
    for name in names
]


class _Moved(types.ModuleType):
    def __getattr__(self, name: str) -> Any:
        if self.__name__ != f"{_PACKAGE}.{PUBLIC.get(name)}":
            raise AttributeError(f"module {self.__name__!r} has no attribute {name!r}")
        return getattr(importlib.import_module(_PACKAGE), name)


def install_old_modules() -> None:
    """Let pickle find the modules that no longer exist."""
    for module in {*_PRIVATE, *PUBLIC.values()}:
        if not module.startswith("callbacks."):
            sys.modules[f"{_PACKAGE}.{module}"] = _Moved(f"{_PACKAGE}.{module}")
    for record in RECORDS:
        setattr(sys.modules[record.__module__], record.__name__, record)


def options_of(plan: Any) -> dict[str, Any]:
    """The arguments that a stream's stored `Plan` was made from."""
    symmetry, bandwidths = plan.symmetry, [one.base for one in plan.bandwidths]
    return {
        "symmetry": symmetry.draw.args[0] if symmetry.name == "custom" else symmetry.name,
        "center": plan.center,
        "bandwidth": "multi" if plan.bandwidths[-1].factor != 1 else bandwidths,
        "kernel": _KERNELS.get(type(plan.kernel).__name__) or plan.kernel.profile,
        "n_resamples": plan.n_resamples,
        "fold_size": plan.fold_size,
    }


def monitor_arguments(state: dict[str, Any]) -> dict[str, Any]:
    """The arguments that a stored monitor was made from, less its seed."""
    source, settings = vars(state["_source"]), dict(vars(state["_settings"]))
    attributes = {"name": state["name"], "stages": state["_stages"], "plot": state["_plot"]}
    options = settings.pop("options")
    return {
        **{k: source[k] for k in ("key", "module", "extract")},
        **attributes,
        **settings,
        **options,
    }
