"""Saving training runs as they end, so that a benchmark can resume, and tuning a rival."""

import json
from collections.abc import Callable
from pathlib import Path

MOST_SETTINGS = 9


def remembered(log: Path, run: object, train: Callable[[], dict[str, float]]) -> dict[str, float]:
    """The scores of a run: from its line in the log, or else from training it now."""
    key = json.dumps(run)
    for line in log.read_text().splitlines():
        if line.startswith(key) and line.endswith("}"):
            return dict(json.loads(line.removeprefix(key)))
    scores = train()
    with log.open("a") as file:
        file.write(f"\n{key} {json.dumps(scores)}")
    return scores


def tune(merit: Callable[[float], float], start: float, ratio: float) -> tuple[float, str]:
    """The best setting, and the range tried. The grid grows until its best setting is inside."""
    steps = [-1, 0, 1]
    while True:
        grid = [float(f"{start * ratio**step:.2g}") for step in steps]
        best = max(grid, key=merit)
        inside = best in grid[1:-1]
        if inside or len(grid) == MOST_SETTINGS:
            edge = "" if inside else ", at the edge"
            return best, f"{best:g} of {grid[0]:g} to {grid[-1]:g}{edge}"
        steps = [steps[0] - 1, *steps] if best == grid[0] else [*steps, steps[-1] + 1]
