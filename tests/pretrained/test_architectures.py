"""`collect` against the hidden states of tiny, randomly initialised models."""

import re

import pytest
import torch
import transformers as hf

import torchsphere as ts

from .architectures import MODELS, ONE_STACK, TEXT, N, pooled, sound, tokens


@pytest.mark.parametrize("name", MODELS)
def test_mappings(name):
    config, make_batch, layout, stacks = MODELS[name]
    model, batch = hf.AutoModel.from_config(config).eval(), make_batch()
    layers = ts.collect(model, [batch], layout=layout, pool="mean")
    for block, states in stacks.items():
        (rows,) = (x for key, x in layers.items() if re.search(f"{block}$", key))
        torch.testing.assert_close(rows, pooled(model, batch, layout, states))


@pytest.mark.parametrize("name", MODELS)
def test_tuples_are_right_or_ask_for_names(name):
    config, make_batch, layout, _ = MODELS[name]
    model, batch = hf.AutoModel.from_config(config).eval(), make_batch()
    options, entries = {"layout": layout, "pool": "mean"}, (*batch.values(), torch.zeros(N))
    if name in ("GPT-2", "T5", "BART", "Whisper"):  # their arguments are not plainly these
        with pytest.raises(ts.SymmetryWarning, match="name its entries"):
            ts.collect(model, [entries], **options)
        return
    found, expected = (ts.collect(model, [x], **options) for x in (entries, batch))
    torch.testing.assert_close(found, expected)


def test_a_mask_by_position_goes_to_the_right_argument():
    model, batch = hf.AutoModel.from_config(MODELS["GPT-2"][0]).eval(), tokens()
    rows = ts.collect(model, [tuple(batch.values())], layout="ntd", pool="mean", mask=1)["h.0"]
    torch.testing.assert_close(rows, pooled(model, batch, "ntd", ONE_STACK))


def test_shared_layers():
    model, batch = hf.AlbertModel(hf.AlbertConfig(**TEXT)).eval(), tokens()
    with pytest.warns(ts.SymmetryWarning, match="ran 2 times.*hidden_states.-1"):
        (first,) = ts.collect(model, [batch], layout="ntd", pool="mean").values()
    torch.testing.assert_close(first, pooled(model, batch, "ntd", ONE_STACK))
    model.config.output_hidden_states = True
    last = ts.collect(model, [batch], "", field="hidden_states.-1", layout="ntd", pool="mean")[""]
    torch.testing.assert_close(last, pooled(model, batch, "ntd", ONE_STACK, 2))


def test_a_decoder_that_has_only_labels():
    model = hf.T5ForConditionalGeneration(MODELS["T5"][0]).eval()
    model.config.decoder_start_token_id = 0
    ids, mask = tokens().values()
    batch = tokens() | {"labels": ids.where(mask > 0, -100)}
    rows = ts.collect(model, [batch], layout="ntd", pool="mean")["decoder.block.0"]
    hidden = model(**batch, output_hidden_states=True).decoder_hidden_states[1].detach()
    torch.testing.assert_close(rows, ts.as_rows(hidden, "ntd", mask=mask, pool="mean"))
    with pytest.raises(ValueError, match="module 'lm_head'.*could follow either"):
        ts.collect(model, [batch], "lm_head", layout="ntd")
    with pytest.warns(ts.SymmetryWarning, match="is the source's mask"):
        ts.collect(model, [batch], layout="ntd", mask="attention_mask")


def test_a_mask_of_samples_does_not_fit_frames():
    model = hf.AutoModel.from_config(MODELS["wav2vec2"][0])
    batch = sound() | {"attention_mask": torch.ones(N, 100, dtype=torch.long)}
    with pytest.raises(ValueError, match="'encoder.layers.0'.*'attention_mask'.*mask=lambda"):
        ts.collect(model, [batch], layout="ntd")


@pytest.mark.parametrize("used_before", [False, True])
def test_the_layer_reaches_the_hidden_states(used_before):
    model, ids = hf.AutoModel.from_config(MODELS["Llama"][0]).train(), tokens()["input_ids"]
    if used_before:  # transformers then has hooks of its own on the blocks
        model(ids, output_hidden_states=True)
    ts.SphericalRegularization(0.5, layout="ntd", pool="mean").attach(model, "layers.0")
    arrived = []
    model.layers[0].mlp.register_full_backward_pre_hook(lambda _, grads: arrived.extend(grads))
    model(ids, output_hidden_states=True).hidden_states[1].sum().backward()
    assert (arrived[0] - 1).norm() / arrived[0].numel() ** 0.5 == pytest.approx(0.5)
