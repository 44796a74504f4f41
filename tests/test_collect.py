import pytest
import torch
from torch import nn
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
