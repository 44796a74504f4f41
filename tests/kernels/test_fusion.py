"""`compile=True` gives the eager result, from one graph for every n, or warns and goes on."""

import functools
import shutil

import pytest
import torch
from torch._dynamo.testing import CompileCounter
from torch._dynamo.utils import counters

import torchsphere as ts
from torchsphere._base import fusion
from torchsphere._pairs import bands
from torchsphere.metrics import StreamingSymmetryTest

needs_compiler = pytest.mark.skipif(not shutil.which("g++"), reason="needs a C++ compiler")


@pytest.fixture(autouse=True)
def _fresh_compiler():
    torch.compiler.reset()
    counters.clear()
    bands._fused_for.cache_clear()
    yield
    bands._fused_for.cache_clear()


@pytest.fixture
def traced(monkeypatch):
    """Trace as `compile=True` does, but spare the time of generating code."""
    monkeypatch.setattr(fusion, "_inductor", counter := CompileCounter())
    return counter


def assert_as_eager(x, **options):
    run = functools.partial(ts.symmetry_test, x, n_resamples=49, generator=0, **options)
    found, expected = run(compile=True), run()
    torch.testing.assert_close(found.parts, expected.parts, atol=2e-3, rtol=1e-3)
    torch.testing.assert_close(found.zscore, expected.zscore, atol=2e-3, rtol=1e-3)
    torch.testing.assert_close(found.standard_error, expected.standard_error, atol=0, rtol=1e-3)
    torch.testing.assert_close(
        found.null_distribution, expected.null_distribution, atol=2e-3, rtol=1e-3
    )


@needs_compiler
@pytest.mark.slow
def test_one_graph_serves_every_n(device):
    for n, d in ((40, 3), (777, 6), (1025, 5), (4100, 4)):  # which all take the same tiles
        assert_as_eager(torch.randn(n, d, device=device) + 0.1)
    assert counters["stats"]["unique_graphs"] == 1
    for n, d in ((777, 16), (4100, 8)):  # more dimensions take more degrees from the tiles
        assert_as_eager(torch.randn(n, d, device=device) + 0.1)
    assert counters["stats"]["unique_graphs"] == 2


def test_the_rotation_test_of_rows_takes_compile_and_needs_no_graph(traced):
    assert_as_eager(torch.randn(3, 100, 4) + 0.1, method="rotation")
    assert traced.frame_count == 0


@pytest.mark.slow
@needs_compiler
def test_code_cached_for_another_processor_is_not_used(monkeypatch, tmp_path):
    monkeypatch.setenv("TORCHINDUCTOR_CACHE_DIR", str(tmp_path))
    hits = []
    for processor in ("wide", "wide", "narrow"):
        monkeypatch.setattr(fusion, "_processor", lambda name=processor: name)
        torch.compiler.reset()
        counters.clear()
        assert fusion.Fused(lambda x: [x + 1])(torch.ones(2))[0].tolist() == [2, 2]
        hits.append(counters["inductor"]["fxgraph_cache_hit"])
    assert hits == [0, 1, 0]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("shape", "options"),
    [
        ((70, 200), {}),
        ((3, 310, 4), {"block_size": 100}),
        ((2, 2, 50, 4), {"bandwidth": [0.5, 30.0], "kernel": "laplace", "block_size": 25}),
        ((200, 4), {"symmetry": "coordinate", "kernel": lambda q: 1 / (1 + q) ** 2}),
        ((100, 4), {"method": "rotation", "groups": torch.arange(100) // 5}),
    ],
)
def test_every_kind_of_tile_traces(shape, options, traced):
    assert_as_eager(torch.randn(shape) + 0.1, **options)
    assert 1 <= traced.frame_count <= 2  # one data set or block at a time, and several


@pytest.mark.slow
def test_a_stream_can_be_compiled(traced):
    x, found = torch.randn(1300, 4), []
    for compile in (True, False):
        metric = StreamingSymmetryTest(compile=compile, generator=0)
        metric.update(x)
        found.append(metric.result().parts)
    torch.testing.assert_close(*found, atol=2e-3, rtol=1e-3)
    assert traced.frame_count == 1


@pytest.mark.slow
def test_without_a_compiler_it_warns_and_goes_on():
    missing = {"cpp.cxx": (None, "no-such-compiler"), "force_disable_caches": True}
    with torch._inductor.config.patch(missing), pytest.warns(ts.SymmetryWarning, match="goes on"):
        assert_as_eager(torch.randn(50, 3))


def test_a_long_eager_run_suggests_it():
    x = torch.zeros(1, 1, 8).expand(40_000, 3000, 8)
    with pytest.raises(ts.SymmetryWarning, match="compile=True"):
        ts.symmetry_test(x)
