"""Tiny, randomly initialised models, with a batch for each."""

import torch
import transformers as hf

import torchsphere as ts

N = 6
SIZES = {"hidden_size": 8, "num_hidden_layers": 2, "num_attention_heads": 2}
TEXT = SIZES | {"vocab_size": 20, "intermediate_size": 8}
BOTH_SIDES = {"vocab_size": 20, "d_model": 8} | {
    f"{side}_{name}": size
    for side in ("encoder", "decoder")
    for name, size in (("layers", 2), ("attention_heads", 2), ("ffn_dim", 8))
}
SPECIAL = {f"{name}_token_id": 1 for name in ("pad", "bos", "eos", "decoder_start")}
CONVOLUTIONS = {"conv_dim": [4], "conv_kernel": [10], "conv_stride": [10]}


def tokens(prefix=""):
    mask = (torch.arange(7) < torch.randint(2, 8, (N, 1))).long()
    ids = torch.randint(3, 20, mask.shape) * mask
    return {f"{prefix}input_ids": ids, f"{prefix}attention_mask": mask}


def pairs():
    return tokens() | tokens("decoder_")


def speech():
    return {"input_features": torch.randn(N, 4, 20)} | tokens("decoder_")


def images():
    return {"pixel_values": torch.randn(N, 3, 32, 32)}


def sound():
    return {"input_values": torch.randn(N, 100)}


# The configuration, the batch, the layout, and each stack's first block with its hidden states.
ONE_STACK = "hidden_states"
SIDES = ("encoder_hidden_states", "decoder_hidden_states")
MODELS = {
    "BERT": (hf.BertConfig(**TEXT), tokens, "ntd", {"encoder.layer.0": ONE_STACK}),
    "RoBERTa": (hf.RobertaConfig(**TEXT), tokens, "ntd", {"encoder.layer.0": ONE_STACK}),
    "DistilBERT": (hf.DistilBertConfig(**TEXT), tokens, "ntd", {"transformer.layer.0": ONE_STACK}),
    "GPT-2": (hf.GPT2Config(**TEXT), tokens, "ntd", {"h.0": ONE_STACK}),
    "Llama": (hf.LlamaConfig(**TEXT), tokens, "ntd", {"layers.0": ONE_STACK}),
    "OPT": (hf.OPTConfig(**TEXT, ffn_dim=8), tokens, "ntd", {"decoder.layers.0": ONE_STACK}),
    "T5": (
        hf.T5Config(vocab_size=20, d_model=8, d_kv=4, d_ff=8, num_layers=2, num_heads=2),
        pairs,
        "ntd",
        {"encoder.block.0": SIDES[0], "decoder.block.0": SIDES[1]},
    ),
    "BART": (
        hf.BartConfig(**BOTH_SIDES),
        pairs,
        "ntd",
        {"encoder.layers.0": SIDES[0], "decoder.layers.0": SIDES[1]},
    ),
    "Whisper": (
        hf.WhisperConfig(**BOTH_SIDES, **SPECIAL, num_mel_bins=4, max_source_positions=10),
        speech,
        "ntd",
        {"encoder.layers.0": SIDES[0], "decoder.layers.0": SIDES[1]},
    ),
    "wav2vec2": (
        hf.Wav2Vec2Config(**TEXT, **CONVOLUTIONS, num_conv_pos_embedding_groups=2),
        sound,
        "ntd",
        {"encoder.layers.0": ONE_STACK},
    ),
    "ViT": (hf.ViTConfig(**SIZES, image_size=32), images, "ntd", {"layers?.0": ONE_STACK}),
    "ResNet": (
        hf.ResNetConfig(embedding_size=8, hidden_sizes=[8, 8], depths=[1, 2]),
        images,
        "ndhw",
        {"encoder.stages.0": ONE_STACK},
    ),
    "ConvNeXt": (
        hf.ConvNextConfig(num_stages=2, hidden_sizes=[8, 8], depths=[1, 1]),
        images,
        "ndhw",
        {"encoder.stages.0": ONE_STACK},
    ),
    "SAM": (
        hf.SamVisionConfig(**SIZES, image_size=32, patch_size=8, mlp_dim=8, window_size=2),
        images,
        "nhwd",
        {"layers.0": ONE_STACK},
    ),
}


def pooled(model, batch, layout, states, depth=1):
    hidden = getattr(model(**batch, output_hidden_states=True), states)[depth].detach()
    mask = batch.get("decoder_" * (states == SIDES[1]) + "attention_mask")
    return ts.as_rows(hidden, layout, mask=mask, pool="mean")
