"""The pickled state of a regularizer from any release, as today's format 5 has it.

Format 5 has the module's own weight and, under a schedule, a `_factor`. The earlier ones stored a
scheduler's product, each in another place.
"""

from typing import Any

from torch import Tensor

from .pytorch import pickled_tensor

_ADDED_TO_THE_LOSS: dict[str, Any] = {
    "norms": "equal",  # what it was trained with, and then there is no warning
    "spread": 0.0,
    "block_size": None,
    "layout": None,
    "pool": "random",
    "equal_batches": False,
    "_explicit": False,
}


def upgraded_loss(state: dict[str, Any]) -> dict[str, Any]:
    if "_initial_weight" in state:
        return state
    state, own = _ADDED_TO_THE_LOSS | state, pickled_tensor(state, "weight")
    stored = 1.0 if own is None or own.is_meta else float(own)
    initial = state.pop("_configured", stored)  # format 1 lacks it
    product = state.pop("_scheduled_weight", state.pop("weight", None))  # formats 4 and 3
    written = state.pop("_scheduled_to", None)
    if own is not None and state.pop("_scheduled", False):  # format 2 had it in the buffer
        product = stored
        own.fill_(initial)
    elif own is not None and _edited(product, written):
        own.fill_(initial := float(product))
        product = None
    return state | {"_initial_weight": initial, "_factor": _ratio(product, own)}


def upgraded_layer(state: dict[str, Any]) -> dict[str, Any]:
    if "_strength" in state:
        return state
    state = dict(state)
    product = state.pop("_in_force")
    own = product.new_full((), state.pop("_configured"))
    state.pop("_scheduled_to", None)
    return state | {"_strength": own, "_factor": _ratio(product, own)}


def upgraded_scheduler(state: dict[str, Any]) -> dict[str, Any]:
    """Earlier ones held the loss and its weight. The weight counts only in a loaded state."""
    state = dict(state)
    weight, loaded = state.pop("_base", None), state.pop("_resumed", False)
    for name in ("_loss", "_zeta_before"):
        state.pop(name, None)
    return state | ({"_stored_weight": weight} if loaded else {})


def _edited(product: Tensor | None, written: float | None) -> bool:
    """Whether the user has changed a scheduler's value by hand."""
    if product is None or written is None:
        return False
    return bool(product != product.new_full((), written))


def _ratio(product: Tensor | float | None, own: Tensor | None) -> float | None:
    if product is None or own is None or not own or product == own:
        return None
    return float(product) / float(own)
