"""The warning for rows that were fitted in a way that the test does not allow for."""

from collections.abc import Callable
from typing import NamedTuple

from ..._base.advice import Advice, Argument, Code
from ..._base.doubts import not_exact
from ..._data.own_moments import OwnMoments
from ..options import Options


class Remedies(NamedTuple):
    """The `harm` that a fit does, and the options that allow for a fitted center and shape."""

    harm: str
    center: dict[str, str]
    shape: dict[str, str] | None


def warn_if_fitted(
    fitted: OwnMoments, options: Options, remedies: Remedies, accepts: Callable[..., bool]
) -> None:
    """Warn of rows that were fitted in a way that the test does not allow for."""
    centered, standardised, whitened = (flags.any() for flags in fitted)
    any_shape = options.elliptical or options.symmetry.negates
    if (whitened or standardised) and not any_shape:
        done, changes = "whitened" if whitened else "standardised", remedies.shape
    elif centered and not isinstance(options.center, str):
        done, changes = "centered", remedies.center
    else:
        return
    fact = f"rows were {done} by their own moments, so the p-value is not exact"
    if changes is None or not accepts(**changes):
        harm = "a rejection may be false" if options.gaussian else remedies.harm
        fix = f"{harm}. Pass the rows as they were before"
        not_exact(f"the {fact}: {fix}", f"The {fact}.")
    else:
        arguments = [Argument(*change) for change in changes.items()]
        call = Code(", ".join(map(str, arguments)), " ".join(x.flags for x in arguments))
        warning = Advice(
            "the {} and {}. The call that allows for it has {}", fact, remedies.harm, call
        )
        not_exact(warning, Advice("The {}: use {}.", fact, call))
