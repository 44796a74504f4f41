"""Measure, test and train for spherical symmetry.

The names below are the public interface, with the modules `callbacks`, `metrics` and `plots`.
They load on first use, so that the command line can answer `--help` without importing torch.
"""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING

__version__ = "0.2.0"

__all__ = [
    "Comparison",
    "Explanation",
    "Isotropy",
    "PowerResult",
    "SphericalAsymmetry",
    "SphericalLoss",
    "SphericalRegularization",
    "SymmetryResult",
    "SymmetryWarning",
    "as_rows",
    "collect",
    "compare",
    "explain",
    "gaussian_test",
    "gaussian_zeta",
    "isotropy",
    "power",
    "symmetry_test",
    "whitening",
    "zeta",
]

_HOMES = {
    "Comparison": "._core.diagnosis.comparison",
    "Explanation": "._core.diagnosis.explanation",
    "Isotropy": "._isotropy",
    "PowerResult": "._power",
    "SphericalAsymmetry": "._asymmetry",
    "SphericalLoss": "._loss",
    "SphericalRegularization": "._regularization",
    "SymmetryResult": "._core.inference.result",
    "SymmetryWarning": "._core.base.checks",
    "as_rows": "._as_rows",
    "collect": "._collect",
    "compare": "._compare",
    "explain": "._explain",
    "gaussian_test": "._gaussian_test",
    "gaussian_zeta": "._gaussian",
    "isotropy": "._isotropy",
    "power": "._power",
    "symmetry_test": "._testing",
    "whitening": "._whitening",
    "zeta": "._zeta",
}

if TYPE_CHECKING:
    from . import callbacks as callbacks
    from . import metrics as metrics
    from . import plots as plots
    from ._as_rows import as_rows
    from ._asymmetry import SphericalAsymmetry
    from ._collect import collect
    from ._compare import compare
    from ._core.base.checks import SymmetryWarning
    from ._core.diagnosis.comparison import Comparison
    from ._core.diagnosis.explanation import Explanation
    from ._core.inference.result import SymmetryResult
    from ._explain import explain
    from ._gaussian import gaussian_zeta
    from ._gaussian_test import gaussian_test
    from ._isotropy import Isotropy, isotropy
    from ._loss import SphericalLoss
    from ._power import PowerResult, power
    from ._regularization import SphericalRegularization
    from ._testing import symmetry_test
    from ._whitening import whitening
    from ._zeta import zeta
else:

    def __getattr__(name: str) -> object:
        if name in ("callbacks", "metrics", "plots"):
            return _import_module(f".{name}", __name__)
        if name not in _HOMES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        globals()[name] = getattr(_import_module(_HOMES[name], __name__), name)
        return globals()[name]

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]
