"""One kernel at several bandwidths."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .bandwidth import Bandwidth, follow_data, is_wide, resolve
from .kernels import Kernel


@dataclass(frozen=True)
class KernelBank:
    """One kernel at k bandwidths for each of m data sets.

    Attributes:
        sigma: the bandwidths, `(m, k)`.
        wide: where to use K − 1 in place of K, `(m, k)`.
        halving: whether each bandwidth is half the one before, as with one alone, and none is wide.
    """

    kernel: Kernel
    sigma: Tensor
    wide: Tensor
    halving: bool

    @classmethod
    def of(
        cls, kernel: Kernel, sigma: Tensor, wide: Tensor, rules: Sequence[Bandwidth] = ()
    ) -> "KernelBank":
        """If the `rules` behind `sigma` tell whether it is halving, the device is not asked."""
        halving = follow_data(rules) or bool(
            (sigma[:, :-1] == 2 * sigma[:, 1:]).all() & ~wide.any()
        )
        return cls(kernel, sigma, wide, halving)

    def __len__(self) -> int:
        return self.sigma.shape[1]

    @property
    def unit(self) -> Tensor:
        """The bandwidth that the rows are divided by: the widest."""
        return self.sigma.amax(-1)

    def sets(self, which: Tensor) -> "KernelBank":
        return replace(self, sigma=self.sigma[which], wide=self.wide[which])

    def each(self) -> list[tuple[Tensor, Tensor | None]]:
        """For each bandwidth, how many times it fits in the unit, and its wide sets if any."""
        zooms = (self.unit[:, None] / self.sigma).unbind(-1)
        needed = [False] * len(self) if self.halving else self.wide.any(0).tolist()
        return [(zoom, self.wide[:, k] if needed[k] else None) for k, zoom in enumerate(zooms)]


def choose_bank(kernel: Kernel, rules: Sequence[Bandwidth], r: Tensor, d: int) -> KernelBank:
    """Apply the rules to data sets with radii `(m, n)`."""
    if follow_data(rules):
        first = rules[0](r, d)
        sigma = torch.stack([first, *(first * rule.factor for rule in rules[1:])], -1)
        return KernelBank.of(kernel, sigma, torch.zeros_like(sigma, dtype=torch.bool), rules)
    sigma = resolve(rules, r, d)
    return KernelBank.of(kernel, sigma, is_wide(r[:, None], sigma))
