"""The paper's definitions read literally, in float64, and tolerances from standard errors."""

import itertools
import math

import mpmath
import numpy as np
import torch
from scipy import special
from scipy.spatial.distance import cdist

# A correct result fails one check in 16,000, which leaves room for a few hundred checks.
ERRORS = 4

PROFILES = {
    "gaussian": lambda distance: np.exp(-(distance**2) / 2),
    "laplace": lambda distance: np.exp(-distance),
    "inverse_quadratic": lambda distance: 1 / (1 + distance**2),
}


def gram(a, b, sigma, kernel="gaussian"):
    return PROFILES[kernel](cdist(np.asarray(a, float), np.asarray(b, float)) / sigma)


def g_matrix(x, twins, sigma, kernel="gaussian"):
    """Equation 3, with a zero diagonal."""
    g = gram(x, x, sigma, kernel) + gram(twins, twins, sigma, kernel)
    g -= gram(x, twins, sigma, kernel) + gram(twins, x, sigma, kernel)
    np.fill_diagonal(g, 0)
    return g


def zeta(x, twins, sigma, kernel="gaussian"):
    return g_matrix(x, twins, sigma, kernel).sum() / (len(x) * (len(x) - 1))


def all_swaps(x, twins, sigma, kernel="gaussian", fold=None):
    """ζ̂ after really swapping rows, for every swap. The first is the observed one."""
    x, twins = np.asarray(x, float), np.asarray(twins, float)
    values = []
    for bits in itertools.product([False, True], repeat=fold or len(x)):
        swap = np.resize(bits, len(x))[:, None]
        values.append(zeta(np.where(swap, twins, x), np.where(swap, x, twins), sigma, kernel))
    return np.array(values)


def polynomial(degree, t, d):
    """The Gegenbauer polynomial with mean square 1 for a coordinate of a uniform direction."""
    a = (d - 3) / 2
    nodes, weights = special.roots_jacobi(8, a, a)
    size = np.sqrt(weights @ special.eval_jacobi(degree, a, a, nodes) ** 2 / weights.sum())
    return special.eval_jacobi(degree, a, a, t) / size


def norm_scores(r):
    """The normal scores of the ranks, where norms within a hundredth of each other tie."""
    real = r[r > 0]
    ranks = ((real < r[:, None] / 1.01).sum(1) + (real < r[:, None] * 1.01).sum(1)) / 2
    return special.ndtri(np.clip(ranks / len(real), 0.5 / len(r), 1 - 0.5 / len(r)))


def part_kernels(x, twins=None, sharp=True):
    """The default statistic's kernels between all rows and twins: see `names_and_shares`."""
    n, x = len(x), np.asarray(x if twins is None else np.concatenate([x, twins]), float)
    d, r = x.shape[1], np.linalg.norm(x, axis=1, keepdims=True)
    u, real = x / np.where(r > 0, r, 1), (r > 0) * (r > 0).T
    axes = sum(polynomial(k, u, d) @ polynomial(k, u, d).T for k in (2, 3, 4))
    finer = [gram(x, x, median_rule(x) * factor) for factor in (1, 0.5, 0.25)]
    cos = u @ u.T
    kernels = [cos, (cos**2 - 1 / d) * real, axes * real, *finer]
    q = np.tile(norm_scores(r[:n, 0]), len(x) // n)[:, None]
    w = np.maximum(0.1, 1 + q / math.sqrt(2 * d))
    if sharp and 96 < d <= 256:
        kernels[1] = (w * w.T) ** 2 * kernels[1]
    if sharp and d <= 96:
        kernels += [w * w.T * cos, (w * w.T) ** 2 * kernels[1], q * q.T * cos]
        kernels.append(polynomial(4, cos, d) * real)
    if sharp and d <= 32:
        products, squares = d * w * w.T * cos, d * w**2
        kernels.append(products**3 - 3 * (squares + squares.T - d - 2) * products)
    return np.stack(kernels)


def names_and_shares(d, sharp=True, dependent=0):
    """Those of `part_kernels`."""
    names = ["offset", "spread", "axes", *["finer"] * 3, "offset", "spread", *["finer"] * 3]
    if not sharp or d > 96:
        return names[:6], np.array([1, 2, 1, 1, 1, 1])
    more, count = 1 + 1.25 * dependent, 10 + (d <= 32)
    shares = [0.9 * more, 0.4, 1, *[0.25] * 3, 0.7 * more, 1.5, 0.5, 0.5, min(1.5, 9 / d)]
    return names[:count], np.array(shares[:count])


def soft_maximum(z, d, kept=slice(None), sharp=True, dependent=0):
    return np.log(np.exp(1.5 * z) @ names_and_shares(d, sharp, dependent)[1][kept]) / 1.5


def by_name(z, d, kept=slice(None), sharp=True):
    """The largest z-score of each part."""
    names = np.array(names_and_shares(d, sharp)[0])[kept]
    return {str(name): z[names == name].max() for name in names}


def median_rule(x):
    squares = (np.asarray(x, float) ** 2).sum(-1)
    return math.sqrt(np.median(squares[squares > 0]) / 2)


def twins_of(x):
    u = torch.randn(x.shape, dtype=x.dtype, device=x.device)
    return u / u.norm(dim=-1, keepdim=True) * x.norm(dim=-1, keepdim=True)


def mean_kernel(r, s, d, kernel="gaussian"):
    """K̄ to 25 digits: a hypergeometric function for the Gaussian kernel, or else an integral."""
    with mpmath.workdps(25):
        r, s = mpmath.mpf(r), mpmath.mpf(s)
        if kernel == "gaussian":
            series = mpmath.hyp0f1(d / 2, (r * s) ** 2 / 4, maxterms=10**6)
            return float(mpmath.exp(-(r * r + s * s) / 2) * series)

        def integrand(angle):
            q = (r - s) ** 2 + 4 * r * s * mpmath.sin(angle / 2) ** 2
            value = mpmath.exp(-mpmath.sqrt(q)) if kernel == "laplace" else 1 / (1 + q)
            return value * mpmath.sin(angle) ** (d - 2)

        peak = [math.pi / 2 + k * min(0.5, 3 / math.sqrt(d)) for k in range(-3, 4)]
        area = mpmath.beta(0.5, (d - 1) / 2)
        return float(mpmath.quad(integrand, [0, 1e-4, 1e-2, *peak, mpmath.pi]) / area)


def stretched(*shape, by=2.0, **options):
    x = torch.randn(*shape, **options)
    x[..., 0] *= by
    return x


def rejection_rate(result):
    return float((result.pvalue <= 0.05).double().mean())


def assert_level(result, level=0.05):
    error = math.sqrt(level * (1 - level) / result.pvalue.numel())
    assert abs(rejection_rate(result) - level) <= ERRORS * error


def assert_mean(values, expected):
    """The mean of independent values is `expected`, within its standard error."""
    error = float(values.double().std()) / math.sqrt(len(values))
    assert abs(float(values.double().mean()) - float(expected)) <= ERRORS * error


def effective_dimension_between(x, labels):
    """(tr Σ)² / tr Σ², by means over all pairs and all quadruples of rows from distinct groups."""
    apart = labels[:, None] != labels
    steps = (x[:, None] - x).double()
    trace = steps.square().sum(-1)[apart].mean() / 2
    products = torch.einsum("abk,cdk->abcd", steps, steps)
    a, b, c, d = torch.meshgrid([labels] * 4, indexing="ij")
    distinct = (a != b) & (a != c) & (a != d) & (b != c) & (b != d) & (c != d)
    return float(trace**2 / (products[distinct].square().mean() / 4))
