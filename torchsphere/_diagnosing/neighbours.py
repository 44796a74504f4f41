"""The search for nearest neighbours by inner product, in bounded memory."""

from collections.abc import Callable

import torch
from torch import Tensor

from .._base.precision import full_precision
from .._base.workspace import chunk_size

_CORPUS_ROWS = 2**14


def nearest(
    queries: Tensor,
    own_places: Tensor,
    corpus: Callable[[slice], Tensor],
    n: int,
    count: int,
    groups: Tensor | None = None,
) -> tuple[Tensor, Tensor]:
    """Each query's `count` largest inner products with the other rows, and those rows' places.

    `corpus` gives some of its n rows. The queries are those at `own_places`. With the numbers
    of the rows' `groups`, a query's own group gets −∞.
    """
    device = queries.device
    scores, places = queries.new_empty(len(queries), 0), own_places.new_empty(len(queries), 0)
    step = min(_CORPUS_ROWS, 8 * chunk_size(queries.shape[1], device))
    with full_precision(device):
        for start in range(0, n, step):
            rows, best = corpus(slice(start, start + step)), []
            height = 4 * chunk_size(len(rows), device)
            for some, own in zip(queries.split(height), own_places.split(height), strict=True):
                tile = some @ rows.T
                # No query is its own neighbour.
                column = (own - start).clamp(0, len(rows) - 1)[:, None]
                is_itself = column + start == own[:, None]
                tile.scatter_(1, column, tile.gather(1, column).masked_fill(is_itself, -torch.inf))
                if groups is not None:
                    tile.masked_fill_(groups[own, None] == groups[start : start + step], -torch.inf)
                best.append(tile.topk(min(count, len(rows))))
            scores = torch.cat([scores, torch.cat([x.values for x in best])], 1)
            places = torch.cat([places, start + torch.cat([x.indices for x in best])], 1)
            scores, kept = scores.topk(min(count, scores.shape[1]))
            places = places.gather(1, kept)
    return scores, places
