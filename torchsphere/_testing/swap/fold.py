"""The fold: all that the swap test needs of the pairs, added into a few small tensors.

Swapping a row with its twin negates that row and column of G, and that entry of ℓ. If rows i,
i + b, i + 2b, … always swap together, the swaps still form a group, so the test stays exact, and
only sums over such rows matter. All pairs, blocks, streams and ranks differ only in what they add.

This stands for `g` in the dense code of docs/method.md, without its n×n matrix.
"""

import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from ..._base.distributed import Ranks
from ..._base.numerics import accumulation_dtype, unit_rows
from ..._base.progress import Advance, ignore, share_of
from ..._base.seeds import Seeds
from ..._base.workspace import chunk_size
from ..._data.sample import Chunk, Sample
from ..._kernels import u_statistic
from ..._kernels.bandwidth import BandwidthSet
from ..._kernels.harmonics import Features, Moments
from ..._kernels.parts import PartSources
from ..._pairs.backends import PYTORCH, backend_for
from ..._pairs.fold import Blocks, FoldSums, add_wrapped
from ..routes.route import Route
from ..sharing import my_strips
from ..units.rows import twins_of_rows
from .signs import OMNIBUS_SIGNS, Signs


@dataclass(frozen=True)
class Fold:
    """Sums for m data sets. Folds of other rows add.

    The k kernels are the bandwidths, and then the parts that come from the tiles.

    Attributes:
        matrix: G, `(m, k, submatrices, side, side)`.
        sums: the `u_statistic` summary of the same terms.
        linear: ℓ / 2, `(m, k, submatrices, side)`, if the statistic has that term.
        moments: for each kind of features, those of its parts `(m · parts, ...)`, by `coarse` sign.
        symmetric: whether G is, up to rounding. `add` takes a tile above the diagonal twice.
    """

    matrix: Tensor
    sums: Tensor
    linear: Tensor | None
    moments: dict[Features, Moments]
    symmetric: bool = False

    @classmethod
    def empty(cls, sigma: Tensor, d: int, route: Route, dtype: torch.dtype) -> "Fold":
        """The fold for the bandwidths `(m, k)`."""
        (m, k), sum_dtype = sigma.shape, accumulation_dtype(sigma.device)
        fine = Signs.of(route.n, route.block, route.options.fold_size)
        signs, kernels = fine.coarser(OMNIBUS_SIGNS).signs, route.sources(d)
        k += len(kernels.tiled)
        zeros = functools.partial(torch.zeros, dtype=dtype, device=sigma.device)
        sizes = {kind: (m * len(parts), kind.size(d)) for kind, parts in kernels.featured.items()}
        return cls(
            zeros(m, k, *fine, fine.side),
            zeros(m, k, u_statistic.SIZE, dtype=sum_dtype),
            zeros(m, k, *fine) if route.omnibus and not route.options.symmetry.negates else None,
            {
                kind: Moments(
                    zeros(m, signs, size), zeros(m, size, dtype=sum_dtype), zeros(m, signs)
                )
                for kind, (m, size) in sizes.items()
            },
        )

    @property
    def fine(self) -> Signs:
        return Signs(*self.matrix.shape[2:4])

    @property
    def coarse(self) -> Signs:
        """The omnibus statistic's signs. Each needs a d×d matrix, so they are few."""
        return self.fine.coarser(OMNIBUS_SIGNS)

    def add(
        self,
        chunk: Chunk,
        twins: Tensor,
        bandwidths: BandwidthSet,
        route: Route,
        advance: Advance = ignore,
    ) -> None:
        """Add the pairs inside the chunk's blocks, and the features of its rows."""
        z, workers, first = chunk.z, chunk.workers, chunk.range.first
        m, k = self.matrix.shape[:2]
        fixes = route.options.symmetry.fixes or chunk.twins is not None
        blocks = Blocks(z, twins, first, (z != twins).any(-1).to(z.dtype) if fixes else None)
        kernels, scores = route.sources(z.shape[-1]), bandwidths.scores(z)
        polynomials = kernels.polynomials(scores, z.shape[-1])[: k - len(bandwidths)]

        row_sums = self.sums.new_zeros(m, k, *z.shape[1:3])
        against_twins = None if self.linear is None else torch.zeros_like(row_sums)
        sums = FoldSums(self.matrix, row_sums, against_twins)
        backend = backend_for(z.dtype, z.device, bandwidths, (x.degree for x in kernels.tiled))
        # The Triton kernel takes a twin's norm from its row, which the caller's twins may not have.
        if chunk.twins is not None or route.options.symmetry.name == "custom":
            backend = PYTORCH
        for strip in my_strips(z, 2, workers, share_of(advance, chunk.weight)):
            backend.add_fold(sums, blocks, bandwidths, polynomials, strip, route.options.compile)
        if against_twins is not None and self.linear is not None:
            linear = row_sums.add(against_twins, alpha=2)
            linear = linear if blocks.moved is None else linear * blocks.moved[:, None]
            add_wrapped(self.linear, linear, (first, 0))
        row_sums = workers.sum(row_sums)
        if workers.rank == 0:
            self.sums.add_(u_statistic.summarise(row_sums))
        if self.moments:
            self._add_moments(chunk, twins, kernels, scores)

    def _add_moments(
        self, chunk: Chunk, twins: Tensor, kernels: PartSources, scores: Tensor | None
    ) -> None:
        fine, coarse = self.fine, self.coarse

        def by_sign(x: Tensor) -> Tensor:
            x = coarse.arrange(fine.arrange(x, chunk.range.first))
            return x.reshape(*x.shape[:2], -1, coarse.signs, x.shape[-1])

        (m, blocks, n, d), workers = chunk.z.shape, chunk.workers
        width = max(kind.width(d) for kind in self.moments)
        step = fine.side * chunk_size(2 * m * blocks * fine.side * width, twins.device)
        for start in range(0, n, step)[workers.rank :: workers.size]:
            span = slice(start, start + step)
            u = by_sign(unit_rows(torch.stack([x[:, :, span] for x in (chunk.z, twins)])))
            for kind, moments in self.moments.items():
                scales = kernels.scales(kind, None if scores is None else scores[:, :, span])
                scaled = (
                    u
                    if scales is None
                    else (u[:, :, None] * by_sign(scales[..., None])).flatten(1, 2)
                )
                kind.add(moments, scaled)

    def map(self, change: Callable[[Tensor], Tensor]) -> "Fold":
        """The fold with `change` applied to each tensor, always in one order."""
        return Fold(
            change(self.matrix),
            change(self.sums),
            None if self.linear is None else change(self.linear),
            {kind: Moments(*map(change, moments)) for kind, moments in self.moments.items()},
        )


def with_twins(
    sample: Sample, sigma: Tensor, route: Route, seeds: Seeds, first_block: int = 0
) -> Iterator[tuple[Chunk, Tensor]]:
    """This rank's share of the sample in units of σ, whose blocks count from `first_block`."""
    symmetry = route.options.symmetry
    # Only the user's twins can be bad on one rank alone, and checking costs a wait each time.
    fallible = sample.augmented is not None or symmetry.name == "custom"
    for chunk in sample.chunks(sigma, route.block, first_block):
        with (sample.rows.ranks if fallible else Ranks()).together():
            if chunk is None:
                continue
            twins = twins_of_rows(chunk, symmetry, seeds)
        # Unlike GPUs draw unlike numbers from one seed, and the workers need the same twins.
        yield chunk, twins if chunk.twins is not None else chunk.workers.first(twins)
