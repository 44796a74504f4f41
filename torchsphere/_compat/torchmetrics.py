"""The private names of TorchMetrics that the stream needs to add states to an old pickle or load.

There is no fallback: the tests of stored formats fail if one is renamed.
"""

from typing import Any


def default_states(metric: Any) -> dict[str, Any]:
    defaults: dict[str, Any] = metric._defaults
    return defaults


def is_persistent(metric: Any, state: str) -> bool:
    return bool(metric._persistent[state])


def set_updated(metric: Any, updated: bool) -> None:
    """`compute` warns unless the metric counts as updated."""
    metric._update_count = int(updated)
