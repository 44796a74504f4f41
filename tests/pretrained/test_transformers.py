"""Our modules inside a model of transformers."""

import pytest
import torch
from transformers import BertConfig, BertModel

import torchsphere as ts
from torchsphere.metrics import StreamingSymmetryTest

SMALL = BertConfig(
    hidden_size=8, num_hidden_layers=2, num_attention_heads=2, intermediate_size=8, vocab_size=10
)


class Holder(BertModel):
    def __init__(self, config):
        super().__init__(config)
        self.loss, self.stream = ts.SphericalLoss(weight=0.5), StreamingSymmetryTest(generator=0)
        self.post_init()


@pytest.mark.parametrize("saved", ["without", "empty", "used"])
def test_from_pretrained_with_a_loss_and_a_stream(saved, tmp_path):
    model = BertModel(SMALL) if saved == "without" else Holder(SMALL)
    if saved == "used":
        model.stream.update(torch.randn(700, 8))
    model.save_pretrained(tmp_path)
    loaded = Holder.from_pretrained(tmp_path)
    loaded.stream.update(torch.randn(50, 8) + 1)
    assert (loaded.stream.result().n, loaded.stream.result().pvalue) == (50, 0.001)
    assert loaded.loss.weight == 0.5
    assert loaded.state_dict()["stream.seen"] == 50
