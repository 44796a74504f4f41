"""All resamples of a quadratic form in the signs, from one Walsh–Hadamard transform.

Sign i has a code aᵢ of some bits, and in swap number b it is −1 if aᵢ & b has an odd number of
ones. These swaps form a group, so the test is exact, and with random codes any two are independent.
Then sᵢsⱼ depends on aᵢ xor aⱼ alone. So the terms are added up by that, and their transform is the
form at every b. This stands for `all_resamples` in the dense code of docs/method.md.
"""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from ..._base.constants import constants
from ..._base.numerics import add_at
from ..._base.seeds import Seeds
from ..._base.workspace import chunk_size
from .forms import Forms

_BITS_AT_ONCE, _LEAST_BITS = 5, 10


class Swaps(NamedTuple):
    """A group of 2 ** `bits` swaps. Number 0 changes nothing.

    Attributes:
        codes: `(submatrices, side)`.
        chosen: the numbers of the resamples, or `None` if the group holds every distinct swap once.
        flips: `(submatrices, side)`, what multiplies the signs of every swap, in one of `pieces`.
    """

    codes: Tensor
    bits: int
    chosen: Tensor | None
    flips: Tensor | None = None

    @classmethod
    def of(cls, forms: Forms, n_resamples: int, seeds: Seeds) -> "Swaps":
        shape, device = forms.matrix.shape[2:4], forms.matrix.device
        free = shape.numel() - (forms.linear is None)  # without a linear term, s is as good as −s
        if free < n_resamples.bit_length():
            codes = 2 ** torch.arange(shape.numel(), device=device) % 2**free
            return cls(codes.view(shape), free, None)
        bits, generator = n_resamples.bit_length(), seeds.generator("signs", device)
        codes = torch.randint(2**bits, shape, generator=generator, device=device)
        # Only a uniformly random part of a group keeps the test exact.
        others = torch.randperm(2**bits - 1, generator=generator, device=device)
        return cls(codes, bits, others[:n_resamples] + 1)

    def pieces(self, forms: Forms) -> Iterator["Swaps"]:
        """The swaps in order, as many at a time as a step can hold. A piece fixes the high bits."""
        room = max(
            chunk_size(2 * forms.unit.numel(), self.codes.device), forms.matrix[0, 0].numel()
        )
        low = max(_LEAST_BITS, room.bit_length())
        if self.bits <= low:
            yield self
            return
        places = torch.arange(self.bits - low, device=self.codes.device)
        for high in range(2 ** len(places)):
            ones = (((self.codes >> low) & high)[..., None] >> places & 1).sum(-1)
            yield Swaps(self.codes % 2**low, low, None, 1 - 2 * (ones % 2))

    def evaluate(self, forms: Forms) -> Tensor:
        """The forms at every swap of the group, `(m, k, 2 ** bits)`, in their own units."""
        terms = forms.matrix.new_zeros(*forms.unit.shape, 2**self.bits)
        matrix, linear = forms.matrix, forms.linear
        if (s := self.flips) is not None:
            matrix = matrix * (s[:, :, None] * s[:, None])
            linear = None if linear is None else linear * s.flatten()
        add_at(terms, (self.codes[:, :, None] ^ self.codes[:, None]).flatten(), matrix.flatten(2))
        if linear is not None:
            add_at(terms, self.codes.flatten(), linear)
        if forms.constant is not None:
            terms[..., 0].add_(forms.constant)
        spare = torch.empty_like(terms)
        for done in range(0, self.bits, _BITS_AT_ONCE):
            hadamard = _hadamard(min(_BITS_AT_ONCE, self.bits - done), terms.dtype, terms.device)
            source, target = (x.view(-1, len(hadamard), 2**done) for x in (terms, spare))
            if done:
                torch.bmm(hadamard.expand(len(source), -1, -1), source, out=target)
            else:  # as one large product
                torch.mm(source[..., 0], hadamard, out=target[..., 0])
            terms, spare = spare, terms
        return terms


@constants
def _hadamard(bits: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    numbers = torch.arange(2**bits, device=device)
    ones = ((numbers[:, None] & numbers)[..., None] >> numbers[:bits] & 1).sum(-1)
    return 1 - 2 * (ones % 2).to(dtype)
