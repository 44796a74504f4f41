"""No printout or warning names an option that the same call would then refuse."""

import itertools
import re
import warnings

import pytest
import torch
from torch.nn.functional import layer_norm

import torchsphere as ts

pytestmark = pytest.mark.slow

LABELS = torch.arange(96) // 4
NAMED = re.compile(r"(?:\b(?:center|symmetry|method|bandwidth|statistic)='\w+'(?:, )?)+|groups=")


def data():
    x = torch.randn(96, 4)
    return {
        "centered": x - x.mean(0),
        "whitened": torch.linalg.qr(x - x.mean(0)).Q,
        "in sequence": (x[LABELS] + 0.05 * x) * torch.tensor([4, 1, 1, 1]),
        "in a subspace": layer_norm(x * torch.arange(1, 5), [4]),
        "near the edge": x + 0.12,
    }


def said(call, x, options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        printout = str(call(x, **options))
    return "\n".join([printout, *(str(warning.message) for warning in caught)])


def assert_all_advice_runs(call, grid):
    tried = 0
    for x, *choices in itertools.product(data().values(), *grid):
        options = {key: value for choice in choices for key, value in choice.items()}
        options |= {"groups": LABELS} if "groups" in options else {}
        options |= {"augmented": -x} if "augmented" in options else {}
        try:
            text = said(call, x, options)
        except ValueError:
            continue
        for advice in set(NAMED.findall(text)):
            changes = dict(re.findall(r"(\w+)='(\w+)'", advice)) or {"groups": LABELS}
            taker = ts.symmetry_test if "symmetry" in changes else call
            said(taker, x, options | changes)
            tried += 1
    assert tried > 1


GROUPS = [{}, {"groups": ...}]
CENTERS = [{}, {"center": "median"}, {"center": "differences"}]


@pytest.mark.slow
def test_the_test_s_advice():
    others = [
        *({"symmetry": name} for name in ("spherical", "central", "coordinate", "elliptical")),
        *({"method": "swap"}, {"statistic": "zeta"}, {"augmented": ...}, {"block_size": 32}),
    ]
    assert_all_advice_runs(ts.symmetry_test, [GROUPS, CENTERS, others, [{"n_resamples": 99}]])


@pytest.mark.slow
def test_the_advice_of_the_gaussian_test_and_of_explain():
    assert_all_advice_runs(ts.gaussian_test, [GROUPS, [{}, {"block_size": 32}, {"std": None}]])
    assert_all_advice_runs(ts.explain, [GROUPS, CENTERS])
