import io
import itertools
import pickle

import pytest
import torch
from torchmetrics import MetricCollection

import torchsphere as ts
from torchsphere.metrics import StreamingSymmetryTest

from .. import reference
from ..reference import ERRORS, stretched
from ..trainers import Model, loader, trainer


def fed(batches, **options):
    metric = StreamingSymmetryTest(**{"generator": 0} | options)
    for batch in batches:
        metric.update(batch)
    return metric


def assert_same(a, b):
    assert torch.equal(a.result().null_distribution, b.result().null_distribution)
    assert torch.equal(a.result().zeta, b.result().zeta)


@pytest.mark.parametrize("block", [7, 512, 600])
@pytest.mark.parametrize("n", [9, 1301])
def test_matches_the_mean_over_consecutive_blocks(block, n, device):
    x = stretched(n, 3, dtype=torch.float64) + 0.3
    result = fed([x.to(device)], block_size=block, symmetry="central", bandwidth=1.5).result()
    terms = [reference.g_matrix(part, -part, 1.5) / 4 for part in x.split(block)]
    expected = sum(g.sum() for g in terms) / sum(len(g) * (len(g) - 1) for g in terms)
    assert float(result.zeta) == pytest.approx(expected)
    assert result.n == n


def test_a_short_stream_enumerates_its_swaps():
    x = torch.randn(8, 3) + 0.5
    result = fed(x, symmetry="central").result()
    assert result.pvalue == ts.symmetry_test(x, symmetry="central").pvalue


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"block_size": 50}, {"center": "differences"}])
def test_how_the_stream_is_cut_changes_nothing(options):
    x = stretched(1500, 4)
    whole = fed([x], **options)
    assert_same(whole, fed(x.tensor_split([0, 1, 1, 511, 1300]), **options))
    assert_same(whole, fed(x, **options))
    assert whole.compute()["pvalue"] == 0.001


@pytest.mark.slow
def test_level():
    metric = StreamingSymmetryTest(6, fold_size=12, n_resamples=19, bandwidth="median")
    rejected = 0
    for _ in range(500):
        metric.reset()
        metric.update(torch.randn(28, 3) / torch.randn(28, 1))
        rejected += int(metric.compute()["pvalue"] <= 0.2)
    assert abs(rejected / 500 - 0.2) <= ERRORS * (0.2 * 0.8 / 500) ** 0.5


def test_the_state_has_constant_size_and_computing_leaves_it_alone():
    batches = torch.randn(5, 700, 4)
    metric, sizes = fed([]), set()
    for batch in batches:
        with torch.inference_mode(len(sizes) == 0):
            metric(batch)
        metric.compute()
        sizes.add(sum(tensor.numel() for tensor in metric.state_dict().values()))
    assert len(sizes) == 1
    assert_same(metric, fed(batches))


def test_checkpoints_resume():
    batches = torch.randn(4, 400, 4)
    first, file = fed(batches[:2]), io.BytesIO()
    torch.save(first.state_dict(), file)
    state = torch.load(io.BytesIO(file.getvalue()), weights_only=True)
    loaded = [fed([], generator=9), fed([], generator=None)]
    for metric in loaded:
        metric.load_state_dict(state)
    for metric, batch in itertools.product(
        [*loaded, pickle.loads(pickle.dumps(first))], batches[2:]
    ):
        metric.update(batch)
    for metric in loaded:
        assert_same(metric, fed(batches))
    with pytest.raises(ValueError, match="block_size=512"):
        fed([], block_size=64).load_state_dict(state)


def test_leading_zero_rows_do_not_fix_the_bandwidth():
    result = fed([torch.zeros(1024, 3), 1e6 * stretched(600, 3)]).result()
    assert result.pvalue == 0.001


def test_a_refused_batch_loses_nothing():
    x = torch.randn(700, 4)
    metric = fed([x])
    with pytest.raises(ValueError, match="NaN in row 600"):
        metric.update(torch.cat([x[:600], x[:1] * torch.nan]))
    with pytest.raises(ValueError, match="earlier rows had 4"):
        metric.update(x[:, :3])
    assert_same(metric, fed([x]))
    metric.reset()
    with pytest.raises(ValueError, match="at least 2 rows"):
        metric.result()
    with pytest.raises(ValueError, match="sees each row once"):
        StreamingSymmetryTest(center="mean")


def test_a_collection_keeps_its_streams_apart():
    def make():
        options = [{}, {"symmetry": "central"}, {"kernel": "laplace"}, {"n_resamples": 99}]
        return {str(i): fed([], **chosen) for i, chosen in enumerate(options)}

    together, apart = MetricCollection(make()), make()
    for batch in stretched(1200, 4).split(100):
        for metric in (together, *apart.values()):
            metric.update(batch)
    for name, metric in apart.items():
        assert_same(together[name], metric)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float64])
def test_casting_in_mid_stream_changes_nothing(dtype):
    batches = stretched(2, 700, 4)
    metric = fed(batches[:1])
    torch.nn.Sequential(metric).to(dtype)
    metric.set_dtype(dtype).update(batches[1])
    assert_same(metric, fed(batches))


def test_a_state_of_another_test_is_refused():
    with pytest.raises(ValueError, match="another symmetry or kernel"):
        fed([], symmetry="central").load_state_dict(fed([torch.randn(9, 3)]).state_dict())


def test_logging_from_a_lightning_module():
    class Logging(Model):
        def validation_step(self, batch):
            self.stream.update(batch)

        def on_validation_epoch_end(self):
            self.log_dict(self.stream.compute())
            self.stream.reset()

    model, x = Logging(), stretched(200, 4)
    model.stream, run = fed([]), trainer()
    run.fit(model, loader(x), loader(x))
    assert run.callback_metrics["zeta"] == fed([x]).compute()["zeta"]
