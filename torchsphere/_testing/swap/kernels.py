"""Where the swap test gets each kernel's sums from: the tiles, or features."""

import itertools
from typing import NamedTuple

import torch
from torch import Tensor

from ..._kernels.harmonics import Features
from ..._kernels.parts import Part, Term
from ..routes.route import Route

_MOST_MOMENT_DIMENSIONS = 512  # the signs' second moments then take 64 MiB
_FEW_ROWS = 256


class Kernels(NamedTuple):
    """The kernels of a statistic, in the fold's order.

    Features cover all pairs however the rows are blocked. Degree 2 comes from the tiles instead
    where its d×d sums are too large, or where the tiles hold all pairs anyway and cost less.
    """

    bandwidths: tuple[Part, ...]
    tiled: list[Part]
    featured: dict[Features, list[Part]]

    @classmethod
    def of(cls, route: Route, d: int) -> "Kernels":
        size = 2048 if route.options.compile else route.n  # so that one graph serves every n
        few_rows = size <= _FEW_ROWS and route.sharp
        tiles_cost_less = route.block == route.n and (
            few_rows or d * d * (size + 2048) > 32 * size**2
        )
        from_tiles = d > _MOST_MOMENT_DIMENSIONS or tiles_cost_less
        kernels = cls(route.bandwidth_parts, [], {})
        for part in route.parts:
            if part.has_features and not (part.degree == 2 and from_tiles):
                kernels.featured.setdefault(part.features, []).append(part)
            else:
                kernels.tiled.append(part)
        return kernels

    @property
    def all(self) -> tuple[Part, ...]:
        return (*self.bandwidths, *self.tiled, *itertools.chain(*self.featured.values()))

    def zonal(self, scores: Tensor | None, d: int) -> list[list[Term]]:
        return [part.terms(scores, d) for part in self.tiled]

    def scales(self, kind: Features, scores: Tensor | None) -> Tensor | None:
        """Those of the parts with these features, `(m, parts, ...)`. A plain part has none."""
        if scores is None or not any(part.tilt for part in self.featured[kind]):
            return None
        each = (part.scale(scores) for part in self.featured[kind])
        return torch.stack([torch.ones_like(scores) if x is None else x for x in each], 1)
