import contextlib
import functools

import pytest
import torch
from torch import nn
from torch.distributed.fsdp import fully_shard
from torch.utils.data import DataLoader, TensorDataset

import torchsphere as ts


def perceptron():
    return nn.Sequential(nn.Linear(4, 8), nn.ReLU(inplace=True), nn.BatchNorm1d(8), nn.Dropout())


def as_it_is(model):
    modes = [(m.training, len(m._forward_hooks)) for m in model.modules()]
    return modes, [x.tolist() for x in model.state_dict().values()], torch.get_rng_state().tolist()


def test_rows_come_in_order_and_the_model_is_left_as_it_was():
    model, x = perceptron(), torch.randn(100, 4)
    model[2].eval()
    before, batches = (
        as_it_is(model),
        iter(zip(x.split(16), torch.arange(100).split(16), strict=True)),
    )
    found = ts.collect(model, batches, max_samples=40)
    assert as_it_is(model) == before
    assert next(batches)[1][0] == 48
    with pytest.raises(RuntimeError):
        ts.collect(model, [x, x[:, :3]])
    assert as_it_is(model) == before
    torch.testing.assert_close(found, {str(i): model.eval()[: i + 1](x[:40]) for i in range(4)})
    assert not found["0"].requires_grad


class Block(nn.Linear):
    def forward(self, x):
        return super().forward(x), None


class Tokens(nn.Module):
    def __init__(self):
        super().__init__()
        self.blocks = nn.ModuleList(Block(4, 4) for _ in range(3))
        self.head = nn.Sequential(nn.Linear(4, 2))

    def forward(self, x, attention_mask=None):
        for block in self.blocks:
            x = block(x)[0]
        return {"last": x, "logits": self.head(x[:, 0])}


def token_batches():
    x, mask = torch.randn(40, 5, 4), torch.arange(5) < torch.randint(1, 6, (40, 1))
    parts = zip(x.split(16), mask.split(16), strict=True)
    return x, mask, [{"x": a, "attention_mask": b, "text": ["a"] * len(a)} for a, b in parts]


@pytest.mark.parametrize("compiled", [False, True])
def test_tokens_fields_and_masks(compiled):
    model, (x, mask, batches) = Tokens(), token_batches()
    expected = ts.as_rows(model(x)["last"].detach(), "ntd", mask=mask, pool="last")
    if compiled:
        (model := torch.compile(model, backend="eager"))(x)
    found = ts.collect(model, batches, layout="ntd", pool="last")
    assert [*found] == ["blocks.0", "blocks.1", "blocks.2"]
    torch.testing.assert_close(found["blocks.2"], expected)
    options = {"field": "last", "layout": "ntd", "pool": "last", "mask": 1}
    torch.testing.assert_close(
        ts.collect(model, DataLoader(TensorDataset(x, mask), 7), "", **options)[""], expected
    )
    assert [*ts.collect(model, batches, ["head", "blocks.[01]"], layout="ntd")] == [
        "head",
        "blocks.0",
        "blocks.1",
    ]


def test_all_layers_take_the_same_random_position():
    found = ts.collect(
        nn.Sequential(nn.Identity(), nn.Identity()), [torch.randn(50, 9, 4)], layout="ntd"
    )
    assert torch.equal(found["0"], found["1"])


def test_the_blocks_of_a_resnet_with_a_list_for_each_stage():
    class Residual(nn.Module):
        def __init__(self):
            super().__init__()
            self.path = nn.Sequential(nn.Conv2d(3, 3, 1), nn.ReLU())

        def forward(self, x):
            return x + self.path(x)

    class ResNet(nn.Module):
        def __init__(self):
            super().__init__()
            self.stem = nn.Sequential(nn.Conv2d(3, 3, 5), nn.ReLU())
            self.layer1, self.layer2 = (
                nn.Sequential(Residual()),
                nn.Sequential(Residual(), Residual()),
            )

        def forward(self, x):
            return self.layer2(self.layer1(self.stem(x)))

    found = ts.collect(ResNet(), [torch.randn(6, 3, 8, 8)], layout="ndhw")
    assert {name: x.shape for name, x in found.items()} == dict.fromkeys(
        ["layer1.0", "layer2.0", "layer2.1"], (6, 3)
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, r"\(16, 5, 4\) have no layout.*collect with layout='ntd'"),
        ({"modules": "blocks", "layout": "ntd"}, r"did not call 'blocks'.*'blocks\.\*'"),
        ({"modules": "block.*"}, "no submodule.*'blocks.0'"),
        ({"modules": "", "layout": "ntd"}, r"field=, one of \['last', 'logits'\]"),
        ({"layout": "ntd", "mask": "padding"}, "no mask 'padding'"),
    ],
)
def test_errors_show_the_call_to_make(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        ts.collect(Tokens(), token_batches()[2], **options)


def test_batches_must_be_batches():
    for batches, message in ((torch.randn(9, 4), r"pass \[batch\]"), ([], "no sample")):
        with pytest.raises((TypeError, ValueError), match=message):
            ts.collect(perceptron(), batches)


class Merging(nn.Linear):
    """As an adapter does, it changes its weight when its mode changes."""

    def train(self, mode=True):
        if mode != self.training:
            self.weight.data *= 0.5 if mode else 2
        return super().train(mode)


def test_modes_are_restored_through_train():
    model = nn.Sequential(Merging(4, 4), Merging(4, 4).eval())
    before = as_it_is(model)
    ts.collect(model, [torch.ones(9, 4)])
    assert as_it_is(model) == before


@pytest.mark.slow
def test_fsdp2_stays_sharded(tmp_path, monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo")
    dist, model = torch.distributed, Tokens()
    dist.init_process_group("gloo", init_method=f"file://{tmp_path}/store", rank=0, world_size=1)
    try:
        for part in (*model.blocks, model):
            fully_shard(part, mesh=dist.device_mesh.init_device_mesh("cpu", (1,)))
        before = [*map(id, model.parameters())]
        ts.collect(model, token_batches()[2], layout="ntd")
        assert [*map(id, model.parameters())] == before
    finally:
        dist.destroy_process_group()


def test_the_mask_of_a_tuple_reaches_the_pooling():
    model, (x, mask, batches) = Tokens(), token_batches()
    options = {"layout": "ntd", "pool": "mean"}
    found = ts.collect(model, [(x, mask.long(), torch.zeros(40))], **options)
    torch.testing.assert_close(found, ts.collect(model, batches, **options))


def taking(signature):
    scope = {}
    exec(f"def forward(self, {signature}): return x", scope)
    return type("Model", (nn.Module,), {"forward": scope["forward"]})()


X, LENGTHS = torch.ones(8, 6, 4), torch.arange(1, 9)
MASK, TAGS = (torch.arange(6) < LENGTHS[:, None]).long(), torch.arange(48).view(8, 6) % 2


@pytest.mark.parametrize(
    ("signature", "batch", "message"),
    [
        ("x, attention_mask=None, position_ids=None", (X, MASK, TAGS), "2 is passed as 'position"),
        ("x, attention_mask=None, token_type_ids=None", (X, MASK, TAGS), "2 is passed as 'token"),
        ("x, attention_mask=None", (X, TAGS), "1 is passed as 'attention_mask'"),
        ("x, lengths=None", (X, LENGTHS), "not passed as 'lengths'"),
        ("x, padding_mask", (X, MASK), "padding counts as real.*'padding_mask'"),
        ("x, attention_mask=None, token_type_ids=None", (X, MASK, TAGS, LENGTHS), None),
        ("x, attention_mask=None", (X, LENGTHS), None),
        ("x, labels=None", (X, LENGTHS), None),
        ("x, features=False", (X, LENGTHS), None),
        ("x, lengths", (X, LENGTHS), None),
    ],
)
def test_a_guess_about_a_tuple_is_said(signature, batch, message):
    with pytest.warns(ts.SymmetryWarning, match=message) if message else contextlib.nullcontext():
        assert ts.collect(taking(signature), [batch], "", layout="ntd")[""].shape == (8, 4)


@pytest.mark.parametrize(
    ("shape", "layouts"),
    [((8, 5, 4), "ntd.*ndt"), ((5, 8, 4), "tnd"), ((8, 3, 3, 4), "ndhw.*nhwd")],
)
def test_the_layouts_that_fit_are_offered(shape, layouts):
    model = taking("x, n")
    with pytest.raises(ValueError, match=f"module '': .*layout='{layouts}"):
        ts.collect(model, [{"n": LENGTHS, "x": torch.ones(shape)}], "")


def test_a_layer_with_too_few_rows_is_named():
    batch = {"n": LENGTHS, "x": torch.ones(5, 8, 4)}
    with pytest.warns(ts.SymmetryWarning, match="5 rows for 8 samples.*'tnd'"):
        ts.collect(taking("x, n"), [batch], "", layout="ntd")
    assert len(ts.collect(taking("x"), [batch["x"]], "", layout="tnd")[""]) == 8


def test_a_mask_that_does_not_fit_names_the_layer_the_key_and_a_remedy_that_works():
    model, batch = nn.Sequential(taking("x")), {"input": X, "attention_mask": MASK[:, :3]}
    with pytest.raises(ValueError, match="module '0'.*'attention_mask'.*mask=lambda batch: None"):
        ts.collect(model, [batch], layout="ntd")
    assert ts.collect(model, [batch], layout="ntd", mask=lambda batch: None)["0"].shape == (8, 4)


def test_a_module_that_runs_several_times():
    block, x = nn.Sequential(nn.Linear(4, 4), nn.Tanh()), torch.randn(9, 4)
    model = nn.Sequential(block, block, block)
    expected = {str(i): model[: i + 1](x) for i in range(3)}
    torch.testing.assert_close(ts.collect(model, [x]), expected)
    torch.testing.assert_close(ts.collect(model, [x], "1.1")["1.1"], expected["1"])
    (twice := nn.ModuleDict({"shared": block})).forward = lambda x: block(block(x))
    with pytest.warns(ts.SymmetryWarning, match="'shared' ran 2 times"):
        torch.testing.assert_close(ts.collect(twice, [x], "shared")["shared"], expected["0"])


def test_a_body_is_not_passed_over_for_a_larger_head():
    class Net(nn.Module):
        def __init__(self):
            super().__init__()
            self.features = nn.Sequential(nn.Conv2d(3, 8, 3), nn.Sequential(nn.Conv2d(8, 8, 3)))
            self.classifier = nn.Sequential(nn.Dropout(), nn.Linear(8, 200))

        def forward(self, x):
            return self.classifier(self.features(x).mean((2, 3)))

    batches, head = [torch.randn(5, 3, 8, 8)], ["classifier.0", "classifier.1"]
    assert [*ts.collect(Net(), batches, layout="ndhw")] == ["features.0", "features.1", *head]
    with pytest.warns(ts.SymmetryWarning, match="left out 'features.0', 'features.1'.*'ndhw'"):
        assert [*ts.collect(Net(), batches)] == head


def test_the_default_says_when_it_cuts_a_loader_that_is_not_shuffled():
    model, x = nn.Sequential(nn.Identity()), torch.randn(4096, 2)
    with pytest.warns(ts.SymmetryWarning, match="only the first 2,048"):
        assert len(ts.collect(model, DataLoader(x, 512))["0"]) == 2048
    ts.collect(model, DataLoader(x, 512, shuffle=True))
    ts.collect(model, DataLoader(x, 512), max_samples=2048)
    ts.collect(model, DataLoader(x[:2048], 512))


@pytest.mark.parametrize("kind", ["true at the padding", "additive", "causal", "no padding"])
def test_a_mask_in_the_convention_of_torch_nn(kind):
    x, real = torch.randn(8, 6, 4), MASK.bool()
    mask, real = {
        "true at the padding": (~real, real),
        "additive": (real.float().log(), real),
        "causal": (torch.ones(6, 6).triu(1).bool(), None),
        "no padding": (real & False, None),
    }[kind]
    model, batch = taking("x, attention_mask"), (x, mask, LENGTHS)
    assert torch.equal(ts.collect(model, [batch], "", layout="ntd", pool="first")[""], x[:, 0])
    guessed = pytest.warns(ts.SymmetryWarning, match="taken to be true at the padding")
    with guessed if kind == "true at the padding" else contextlib.nullcontext():
        rows = ts.collect(model, [batch], "", layout="ntd", pool="mean")[""]
    torch.testing.assert_close(rows, ts.as_rows(x, "ntd", mask=real, pool="mean"))


@pytest.mark.parametrize(
    ("mask", "message"),
    [(torch.arange(6) >= LENGTHS.clamp(max=5)[:, None], "every first"), (MASK[:, :3], "not fit")],
)
def test_a_tuple_s_mask_that_cannot_be_told_is_said(mask, message):
    with pytest.warns(ts.SymmetryWarning, match=message):
        ts.collect(taking("x, attention_mask"), [(X, mask)], "", layout="ntd", pool="mean")


def test_time_is_not_taken_for_the_features_of_convolutions():
    class Speech(nn.Module):
        def __init__(self):
            super().__init__()
            self.stem = nn.ModuleList(nn.Sequential(nn.Conv1d(n, 4, 1)) for n in (1, 4))
            self.blocks = nn.ModuleList(nn.TransformerEncoderLayer(4, 1, 8) for _ in range(3))

        def forward(self, x):
            z = self.stem[1](self.stem[0](x)).mT
            return functools.reduce(lambda z, block: block(z), self.blocks, z)

    batches = [torch.randn(5, 1, length) for length in (4, 9)]
    assert [*ts.collect(Speech(), batches, layout="ntd")] == ["blocks.0", "blocks.1", "blocks.2"]
    with pytest.warns(ts.SymmetryWarning, match="4 channels.*'ndt'"):
        ts.collect(Speech(), batches[1:], "stem.0", layout="ntd")
    with pytest.raises(ValueError, match="width changed from 4 to 9"):
        ts.collect(Speech(), batches, "stem.0", layout="ntd")


def test_a_refusal_does_not_advise_the_layout_that_was_given():
    batch = {"attention_mask": MASK, "x": X.transpose(0, 1)}
    with pytest.raises(ValueError, match="or else layout=(?!.*'tnd')"):
        ts.collect(taking("x, attention_mask"), [batch], "", layout="tnd")


@pytest.mark.parametrize("dtype", [torch.bool, torch.float32])
def test_a_mask_by_its_key_may_pad_on_the_left_and_have_an_empty_text(dtype):
    x, real = torch.randn(3, 4, 2), torch.arange(4) >= torch.tensor([[1], [4], [2]])
    batch = {"x": x, "attention_mask": real.to(dtype)}
    rows = ts.collect(taking("x, attention_mask"), [batch], "", layout="ntd", pool="mean")[""]
    torch.testing.assert_close(rows, ts.as_rows(x, "ntd", mask=real, pool="mean"))


def test_the_advice_for_unpadded_tokens_works():
    class Unpadded(torch.nn.Module):
        def forward(self, x):
            return x.flatten(0, 1)[:-3]

    batches = [torch.randn(4, 5, 8)]
    with pytest.raises(ValueError, match="layout='nd' to keep every row"):
        ts.collect(Unpadded(), batches, "")
    assert ts.collect(Unpadded(), batches, "", layout="nd")[""].shape == (17, 8)


class Padded(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.block = torch.nn.Tanh()

    def forward(self, x, attention_mask):
        return self.block(x)


def padded_batches():
    x, mask = torch.randn(50, 6, 4), torch.arange(6) >= torch.randint(7, (50, 1))
    pieces = zip(x.split(16), mask.split(16), strict=True)
    return x, mask, [{"x": rows, "attention_mask": real} for rows, real in pieces]


@pytest.mark.parametrize("count", [50, 20])
def test_all_real_tokens_with_their_samples_numbered_across_batches(count):
    x, mask, batches = padded_batches()
    options = {"layout": "ntd", "max_samples": count, "return_groups": True}
    rows, groups = ts.collect(Padded(), batches, "block", pool="all", **options)
    torch.testing.assert_close(rows, {"block": x[:count][mask[:count]].tanh()})
    torch.testing.assert_close(groups, {"block": mask[:count].nonzero()[:, 0]})
    assert ts.compare(rows, groups=groups).n_groups == [mask[:count].any(1).sum()]
    _, groups = ts.collect(Padded(), batches, "block", pool="mean", **options)
    assert groups["block"].tolist() == [*range(count)]


def test_all_tokens_need_their_groups_and_have_a_limit(monkeypatch):
    batches = padded_batches()[2]
    with pytest.raises(ValueError, match="depend on each other.*return_groups=True"):
        ts.collect(Padded(), batches, "block", layout="ntd", pool="all")
    monkeypatch.setattr("torchsphere._models.collect.MAX_COLLECTED_NUMBERS", 10)
    with pytest.raises(ValueError, match="after 16 samples, above the limit"):
        ts.collect(Padded(), batches, "block", layout="ntd", pool="all", return_groups=True)
