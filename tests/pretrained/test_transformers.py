"""Our modules inside a model of transformers."""

import copy

import pytest
import torch
import transformers as hf
from transformers import BertConfig, BertModel

import torchsphere as ts
from examples import pretrained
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


TOKENS = {"input_ids": torch.randint(10, (6, 5), generator=torch.Generator().manual_seed(0))}
TINY = {"hidden_size": 8, "num_hidden_layers": 2, "num_attention_heads": 2}


@pytest.mark.filterwarnings("ignore:Rows with very large norms")
def test_gpt_2_s_last_layer_has_a_mean_cosine_near_1():
    """As Ethayarajh (2019) found."""
    found = pretrained.main(["distilbert/distilgpt2", "--samples", "128"])
    assert found.names[-1] == "ln_f"
    assert found.scores["mean_cosine"][-1] > 0.95
    assert found.difference("mean_cosine", "ln_f", "h.0")[1] > 0.2


def test_the_example_on_images(tmp_path):
    flags = ["--samples", "40", "--side", "56", "--picture", str(tmp_path / "layers.png")]
    assert len(pretrained.main(["facebook/dinov2-small", *flags]).names) == 13
    assert (tmp_path / "layers.png").exists()


def test_the_share_under_the_trainer_s_accumulation_and_checkpointing(tmp_path):
    config = hf.GPT2Config(**TINY, vocab_size=10, resid_pdrop=0, embd_pdrop=0, attn_pdrop=0)
    start, rows = (
        hf.GPT2LMHeadModel(config),
        [{"input_ids": x, "labels": x} for x in TOKENS["input_ids"]],
    )
    steps = []
    for strength, repeats, checkpointing in ((0, 1, False), (0.5, 1, False), (0.5, 8, True)):
        model = copy.deepcopy(start)
        layer = ts.SphericalRegularization(strength, layout="ntd", pool="mean")
        layer.attach(model, "transformer.h.0", mask="attention_mask")
        arguments = hf.TrainingArguments(
            tmp_path,
            per_device_train_batch_size=6,
            gradient_accumulation_steps=repeats,
            gradient_checkpointing=checkpointing,
            train_sampling_strategy="sequential",
            max_steps=1,
            max_grad_norm=0,
            optim="sgd",
            learning_rate=1,
            save_strategy="no",
        )
        hf.Trainer(model, arguments, train_dataset=rows * repeats).train()
        steps.append(model.transformer.wpe.weight - start.transformer.wpe.weight)
    without, once, accumulated = steps
    assert (once - without).norm() > 0.05 * without.norm()
    torch.testing.assert_close(accumulated, once, atol=1e-4, rtol=1e-3)
