"""Measure, test and train for spherical symmetry.

The names below are the public interface, with the modules `callbacks`, `metrics` and `plots`.
They load on first use, so that the command line can answer `--help` without importing torch.
"""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING

from ._compat.pickles import install_old_modules as _install_old_modules

_install_old_modules()

__version__ = "0.7.0"

_HOMES = {
    "Comparison": "._diagnosing.comparison",
    "DivergenceLoss": "._training.divergence_loss",
    "Explanation": "._diagnosing.explanation",
    "Isotropy": "._diagnosing.isotropy",
    "LocalDimension": "._diagnosing.local_dimension",
    "Overlap": "._diagnosing.overlap",
    "PowerResult": "._testing.power",
    "Screen": "._screening.result",
    "SphericalAsymmetry": "._measuring.asymmetry",
    "SphericalLoss": "._training.spherical_loss",
    "SphericalRegularization": "._training.layer",
    "SymmetryResult": "._testing.results.result",
    "SymmetryWarning": "._base.warning",
    "as_rows": "._models.as_rows",
    "collect": "._models.collect",
    "compare": "._diagnosing.compare",
    "explain": "._diagnosing.explain",
    "gaussian_test": "._testing.symmetry",
    "gaussian_zeta": "._measuring.gaussian_zeta",
    "isotropy": "._diagnosing.isotropy",
    "knn_overlap": "._diagnosing.overlap",
    "local_dimension": "._diagnosing.local_dimension",
    "power": "._testing.power",
    "symmetry_screen": "._screening.screen",
    "symmetry_test": "._testing.symmetry",
    "whitening": "._diagnosing.whitening",
    "zeta": "._measuring.zeta",
}

if TYPE_CHECKING:
    from . import callbacks as callbacks
    from . import metrics as metrics
    from . import plots as plots
    from ._base.warning import SymmetryWarning as SymmetryWarning
    from ._diagnosing.compare import compare as compare
    from ._diagnosing.comparison import Comparison as Comparison
    from ._diagnosing.explain import explain as explain
    from ._diagnosing.explanation import Explanation as Explanation
    from ._diagnosing.isotropy import Isotropy as Isotropy
    from ._diagnosing.isotropy import isotropy as isotropy
    from ._diagnosing.local_dimension import LocalDimension as LocalDimension
    from ._diagnosing.local_dimension import local_dimension as local_dimension
    from ._diagnosing.overlap import Overlap as Overlap
    from ._diagnosing.overlap import knn_overlap as knn_overlap
    from ._diagnosing.whitening import whitening as whitening
    from ._measuring.asymmetry import SphericalAsymmetry as SphericalAsymmetry
    from ._measuring.gaussian_zeta import gaussian_zeta as gaussian_zeta
    from ._measuring.zeta import zeta as zeta
    from ._models.as_rows import as_rows as as_rows
    from ._models.collect import collect as collect
    from ._screening.result import Screen as Screen
    from ._screening.screen import symmetry_screen as symmetry_screen
    from ._testing.power import PowerResult as PowerResult
    from ._testing.power import power as power
    from ._testing.results.result import SymmetryResult as SymmetryResult
    from ._testing.symmetry import gaussian_test as gaussian_test
    from ._testing.symmetry import symmetry_test as symmetry_test
    from ._training.divergence_loss import DivergenceLoss as DivergenceLoss
    from ._training.layer import SphericalRegularization as SphericalRegularization
    from ._training.spherical_loss import SphericalLoss as SphericalLoss
else:
    __all__ = [*_HOMES]

    def __getattr__(name: str) -> object:
        if name in ("callbacks", "metrics", "plots"):
            return _import_module(f".{name}", __name__)
        if name not in _HOMES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        globals()[name] = getattr(_import_module(_HOMES[name], __name__), name)
        return globals()[name]

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]
