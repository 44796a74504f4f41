"""Each function on pairs against dense code, on rows that take several tiles."""

import numpy as np
import pytest
import torch
from scipy import special

from torchsphere._base import workspace
from torchsphere._data.groups import Numbers
from torchsphere._kernels.bandwidth import BandwidthSet
from torchsphere._kernels.kernels import KERNELS
from torchsphere._pairs.bins import BinnedTerms, add_binned_terms, between_bins
from torchsphere._pairs.densities import DensityTiles, rotated_densities
from torchsphere._pairs.fold import Blocks, FoldSums, add_fold
from torchsphere._pairs.pull import Pairs
from torchsphere._pairs.tiles import strips
from torchsphere._pairs.totals import row_totals, totals, totals_of_earlier_rows
from torchsphere._training.density_kernels import DENSITY_KERNELS

N, D, CPU = 45, 5, torch.device("cpu")
APART = 1 - torch.eye(N, dtype=torch.float64)
SIGMA = torch.tensor([[1, 0.4]], dtype=torch.float64)
BANDWIDTHS = BandwidthSet(KERNELS["gaussian"], SIGMA, SIGMA < 0, halving=False)


@pytest.fixture(autouse=True)
def _small_tiles(monkeypatch):
    monkeypatch.setattr(workspace, "CPU", workspace.Tiling(32, few_calls=False))


@pytest.fixture
def rows():
    """Rows and twins of two blocks, `(2, 1, 2, N, D)`."""
    return torch.randn(2, 1, 2, N, D, dtype=torch.float64) / 2


def cosines(a, b):
    return torch.cosine_similarity(a[..., None, :], b[..., None, :, :], dim=-1)


def kernels(a, b):
    """At both bandwidths, and the monic Gegenbauer polynomial of degree 3: `(1, 3, ..., N, N)`."""
    cubic = special.gegenbauer(3, D / 2 - 1, monic=True).coeffs.tolist()
    polynomial = sum(c * cosines(a, b) ** (3 - i) for i, c in enumerate(cubic))
    gaussians = [(-(torch.cdist(a, b) / sigma).square() / 2).exp() for sigma in SIGMA[0]]
    return torch.stack([*gaussians, polynomial], 1) * APART


@pytest.mark.parametrize("count", [1, 2, 5])
def test_the_fold_in_any_number_of_strips(rows, count):
    (x, t), side = rows, 10
    sums = FoldSums(x.new_zeros(1, 3, 1, side, side), *x.new_zeros(2, 1, 3, 2, N))
    for strip in strips(N, 2, CPU, count):
        add_fold(sums, Blocks(x, t), BANDWIDTHS, [[(3, None)]], strip)
    g = kernels(x, x) + kernels(t, t) - kernels(x, t) - kernels(t, x)
    wrap = torch.nn.functional.one_hot(torch.arange(N) % side).double()
    torch.testing.assert_close(
        (sums.matrix + sums.matrix.mT)[:, :, 0] / 2, (wrap.T @ g @ wrap).sum(2)
    )
    torch.testing.assert_close(sums.row_sums, g.sum(-1))
    torch.testing.assert_close(sums.against_twins, (kernels(x, t) - kernels(t, t)).sum(-1))


def test_sums_between_bins(rows):
    z, members = rows[0, :, 0], torch.nn.functional.one_hot(torch.randint(4, (N,))).T.double()
    w = members * torch.rand(1, 1, N)
    dense = kernels(z, z)
    expected = torch.cat([members @ dense[:, :2] @ members.T, w @ dense[:, 2:] @ w.mT], 1)
    torch.testing.assert_close(between_bins(z, BANDWIDTHS, members, [(3, w)]), expected)


def test_the_terms_between_bins_leave_out_each_group_s_own_pairs(rows):
    (x, t), groups = rows[:, :, :1], np.arange(N)[None] // 4
    terms, bins = BinnedTerms(*x.new_zeros(3, 1, 3, 4, 4)), groups // 3
    labels = (Numbers.of(numbers, x) for numbers in (bins, groups))
    row_sums = add_binned_terms(terms, (x, t), *labels, BANDWIDTHS, [[(3, None)]])
    apart = torch.from_numpy(groups != groups.T)
    xx, xt, tx, tt = (kernels(a, b)[:, :, 0] * apart for a in (x, t) for b in (x, t))
    has = torch.nn.functional.one_hot(torch.from_numpy(bins[0])).double()
    torch.testing.assert_close(terms.g + terms.g.mT, has.T @ (xx - xt - tx + tt) @ has)
    cross = terms.cross + terms.cross_mirrored.mT
    torch.testing.assert_close(cross, has.T @ (xx + xt - tx - tt) @ has)
    torch.testing.assert_close(row_sums[:, :, 0], (xx - xt - tx + tt)[:, :2].sum(-1))


def test_totals(rows):
    z = rows[0]
    by_strip = [row_totals(z, BANDWIDTHS, strip) for strip in strips(N, 1, CPU, 2)]
    torch.testing.assert_close(sum(by_strip), kernels(z, z)[:, :2].sum(-1))

    u, (r, w) = torch.nn.functional.normalize(z, dim=-1), torch.rand(2, 1, N).double()
    of_kernels, by_power = totals(u, r, {3: w[:, None]}, BANDWIDTHS)
    scaled, c = u * r[..., None], cosines(u, u) * APART
    torch.testing.assert_close(of_kernels, kernels(scaled, scaled)[:, :2].sum((-2, -1)).mT)
    torch.testing.assert_close(by_power[3], (w @ c**3 @ w.T)[..., 0])

    c = c[0].tril()
    expected = torch.stack([c**2, torch.arange(N) * c**2, c**3, c**4]).sum(-1)
    torch.testing.assert_close(totals_of_earlier_rows(u[0]), expected)


def test_the_pull_is_the_gradient_of_the_kernel_s_sum(rows):
    z, pairs = rows[0, 0].requires_grad_(), Pairs(KERNELS["gaussian"], differentiate=True)
    squares = (z[:, :, None] - z[:, None]).square().sum(-1)
    dense, found = ((-squares / 2).exp() * APART).sum((1, 2)), pairs.sums([z])
    torch.testing.assert_close(found.kernel, dense)
    torch.testing.assert_close(pairs.factor * found.grads[0], *torch.autograd.grad(dense.sum(), z))


def test_densities_and_their_pull(rows):
    z, kernel, w = rows[0, 0], DENSITY_KERNELS["student"], torch.rand(2, N).double()
    tiles = DensityTiles(z, z.square().sum(-1), kernel, [(slice(0, 2), slice(0, N), slice(0, N))])
    inverse = APART / (1 + torch.cdist(z, z).square())
    torch.testing.assert_close(tiles.densities(), (inverse**6).sum(-1))
    toward, total = tiles.pull(w)
    weighted = (w[..., None] + w[:, None]) * inverse**7
    pull = (weighted[..., None] * (z[:, None] - z[:, :, None])).sum(2)
    torch.testing.assert_close(toward - total[..., None] * z, pull)

    r, c = z.norm(dim=-1).requires_grad_(), 2 * torch.rand(2, N, N).double() - 1
    a, b = r[..., None], r[:, None]
    dense = (APART / (1 + a * a + b * b - 2 * a * b * c) ** 6).sum(-1)
    found = rotated_densities(r.detach(), r.detach() ** 2, c, kernel, slice(0, N), True)
    torch.testing.assert_close(found, (dense, *torch.autograd.grad(dense.log().sum(), r)))
