import pytest
import torch
from scipy import stats

import torchsphere as ts

MASK = torch.tensor([[1, 1, 1, 0], [0, 0, 1, 1], [0, 0, 0, 0], [0, 1, 0, 1], [1, 1, 1, 1]])


@pytest.mark.parametrize("layout", ["ntd", "tnd", "dtn"])
@pytest.mark.parametrize(
    ("pool", "reduce"),
    [("mean", lambda x: x.mean(0)), ("first", lambda x: x[0]), ("last", lambda x: x[-1])],
)
def test_pools_skip_padding_on_either_side(layout, pool, reduce, device):
    z = torch.randn(5, 4, 3).masked_fill(MASK[..., None] == 0, torch.nan).requires_grad_()
    expected = torch.stack(
        [reduce(x[m > 0]) if m.any() else torch.zeros(3) for x, m in zip(z, MASK, strict=True)]
    )
    mask = torch.einsum(f"nt->{layout.replace('d', '')}", MASK)
    found = ts.as_rows(
        torch.einsum(f"ntd->{layout}", z).to(device), layout, mask=mask, pool=pool
    ).cpu()
    torch.testing.assert_close(found, expected)
    torch.testing.assert_close(
        *(torch.autograd.grad(x.square().sum(), z) for x in (found, expected))
    )


def test_a_random_position_is_real_uniform_and_seeded():
    z, mask = (
        torch.arange(4.0)[:, None].expand(6000, 4, 2),
        torch.tensor([0, 1, 1, 1]).expand(6000, 4),
    )
    state = torch.get_rng_state()
    found = ts.as_rows(z, "ntd", mask=mask, generator=1)
    counts = found[:, 0].long().bincount()
    assert counts[0] == 0
    assert stats.chisquare(counts[1:]).pvalue > 1e-4
    assert torch.equal(found, ts.as_rows(z, "ntd", mask=mask, generator=1))
    assert torch.equal(state, torch.get_rng_state())


def test_feature_maps_and_views():
    z = torch.randn(5, 2, 3, 4, 4)
    torch.testing.assert_close(ts.as_rows(z, "nvdhw", pool="mean"), z[:, 0].mean((2, 3)))
    assert torch.equal(ts.as_rows(z[..., 0, 0], "nvd"), z[:, 0, :, 0, 0])


@pytest.mark.parametrize("pool", ["random", "mean", "first", "last"])
def test_never_waits_for_the_device(pool):
    z = torch.empty(5, 4, 3, device="meta", requires_grad=True)
    assert ts.as_rows(z, "ntd", mask=MASK.to("meta").float(), pool=pool).shape == (5, 3)
    ts.SphericalLoss(layout="ntd", pool=pool).to("meta")(z, MASK.to("meta")).backward()


@pytest.mark.parametrize(
    ("layout", "options", "message"),
    [
        ("btd", {}, "one n for the samples"),
        ("ndhw", {}, "names 4 axes"),
        ("ntd", {"mask": MASK.T}, r"without d, \(5, 4\)"),
        ("ntd", {"mask": (MASK - 1) * 1e9}, "additive"),
        ("ntd", {"pool": "max"}, "'random', 'mean'"),
    ],
)
def test_errors(layout, options, message):
    with pytest.raises(ValueError, match=message):
        ts.as_rows(torch.randn(5, 4, 3), layout, **options)


@pytest.mark.parametrize(
    "dtype", ["bool", "uint8", "uint16", "uint32", "uint64", "int8", "float16"]
)
@pytest.mark.parametrize("as_array", [False, True])
def test_a_mask_of_any_type(dtype, as_array):
    z, real = torch.randn(6, 4, 3), torch.arange(4) < torch.randint(1, 5, (6, 1))
    mask, expected = real.to(getattr(torch, dtype)), ts.as_rows(z, "ntd", mask=real, pool="last")
    for given in (mask, 100 * real - 100):
        found = ts.as_rows(z, "ntd", mask=given.numpy() if as_array else given, pool="last")
        assert torch.equal(found, expected)
