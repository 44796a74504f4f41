"""The corpus of `collect` and `attach`.

Each case raises unless its result equals a reference that is computed without them. So a case that
ran under a release was right there, and has to stay right.
"""

import dataclasses
import functools
import itertools
import re

import torch
import transformers as hf
from torch import nn
from torch.utils.checkpoint import checkpoint

import torchsphere as ts

from ..pretrained.architectures import MODELS, SIDES, TEXT, N, sound, tokens

MEAN = {"layout": "ntd", "pool": "mean"}
MASK = torch.arange(7) < torch.tensor([7, 3, 5, 2, 6, 4])[:, None]


def agree(found, expected):
    torch.testing.assert_close(found, expected, rtol=1e-4, atol=1e-5)


def built(name, kind=hf.AutoModel):
    return kind.from_config(MODELS[name][0]).eval()


def collects_hidden_states(name, stack, form, pool):
    _, make_batch, layout, stacks = MODELS[name]
    model, batch, states = built(name), make_batch(), stacks[stack]
    key = "decoder_" * (states == SIDES[1]) + "attention_mask"
    if "without masks" in form:
        batch = {k: v for k, v in batch.items() if "mask" not in k}
    if "boolean" in form:
        batch = {k: v.bool() if "mask" in k else v for k, v in batch.items()}
    if "left" in form:
        batch = {k: v.flip(1) if v.ndim == 2 else v for k, v in batch.items()}
    mask = batch.get(key)
    given = (*batch.values(), torch.zeros(N)) if "tuple" in form else batch
    options = {"layout": layout, "pool": pool}
    if mask is not None and "by" in form:
        ways = {"key": key, "position": [*batch].index(key), "function": lambda _: mask}
        options["mask"] = ways[form.split()[-1]]
    layers = ts.collect(model, [given], **options)
    (rows,) = (x for module, x in layers.items() if re.search(f"{stack}$", module))
    hidden = getattr(model(**batch, output_hidden_states=True), states)[1].detach()
    agree(rows, ts.as_rows(hidden, layout, mask=mask, pool=pool))


def collects(model, batch, module, hidden, real, pool="mean", **options):
    rows = ts.collect(model, [batch], module, layout="ntd", pool=pool, **options)[module]
    agree(rows, ts.as_rows(hidden.detach(), "ntd", mask=real, pool=pool))


def speech(*lengths):
    """Every layer that comes back has a width of the model's, and none has time for its width."""
    convolutions = {"conv_dim": [4, 4], "conv_kernel": [5, 2], "conv_stride": [5, 2]}
    config = hf.Wav2Vec2Config(**TEXT, **convolutions, num_conv_pos_embedding_groups=2)
    model = hf.Wav2Vec2Model(config)
    layers = ts.collect(model, [torch.randn(N, length) for length in lengths], **MEAN)
    assert {rows.shape[1] for rows in layers.values()} <= {4, 8}


def speech_with_a_mask_of_samples():
    model, batch = built("wav2vec2"), (*sound().values(), torch.ones(N, 100, dtype=torch.long))
    hidden = model(*batch, output_hidden_states=True).hidden_states[1]
    collects(model, batch, "encoder.layers.0", hidden, None)


class Encoder(nn.Module):
    """Its masks are as in `torch.nn`: true or −∞ where attention must not go."""

    def __init__(self, argument):
        super().__init__()
        self.layer = nn.TransformerEncoderLayer(8, 2, 16, batch_first=True)
        self.argument = argument

    def forward(self, x, attention_mask=None):
        return self.layer(x, **{self.argument: attention_mask})


def mask_of_torch_nn(kind, pool):
    padding, causal = "src_key_padding_mask", torch.ones(7, 7).triu(1).bool()
    argument, mask, real = {
        "true at the padding": (padding, ~MASK, MASK),
        "false everywhere": (padding, MASK & False, None),
        "additive": (padding, MASK.float().log(), MASK),
        "causal": ("src_mask", causal, None),
    }[kind]
    model, batch = Encoder(argument).eval(), (torch.randn(N, 7, 8), mask, torch.arange(N))
    collects(model, batch, "layer", model(*batch[:2]), real, pool)


def decoder_of_its_source():
    model, batch = built("BART"), tokens()
    batch["decoder_input_ids"] = batch["input_ids"]
    hidden = model(**batch).last_hidden_state
    collects(model, batch, "decoder.layers.1", hidden, batch["attention_mask"])


def classifier(labels):
    model, batch = built("BART", hf.AutoModelForSequenceClassification), tokens()
    model.config.problem_type = None
    batch["input_ids"][:, 1] = model.config.eos_token_id
    hidden = model(**batch, output_hidden_states=True).decoder_hidden_states[-1]
    batch["labels"] = labels
    collects(model, batch, "model.decoder.layers.1", hidden, batch["attention_mask"])


def field_of_the_encoder(name):
    model, batch, field = built(name), MODELS[name][1](), "encoder_last_hidden_state"
    collects(model, batch, "", model(**batch)[field], batch["attention_mask"], field=field)


def mask_beside_the_model_s_own(position):
    model, (ids, mask) = built("BERT"), tokens().values()
    batch = (ids, mask, mask * (torch.arange(7) > 0))
    collects(model, batch, "encoder.layer.1", model(*batch)[0], batch[2], mask=position)


def collections():
    forms = (
        *("mapping", "boolean mapping", "left-padded mapping", "mapping without masks"),
        *("mapping, by key", "mapping, by function"),
        *("tuple", "boolean tuple", "tuple without masks", "tuple, by position"),
    )
    crossed = {
        f"{name} {stack} / {form} / {pool}": (collects_hidden_states, name, stack, form, pool)
        for name, (*_, stacks) in MODELS.items()
        for stack, form, pool in itertools.product(stacks, forms, ("mean", "first"))
    }
    kinds = ("true at the padding", "false everywhere", "additive", "causal")
    crossed |= {
        f"torch.nn / a mask that is {kind} / {pool}": (mask_of_torch_nn, kind, pool)
        for kind, pool in itertools.product(kinds, ("mean", "first"))
    }
    return crossed | {
        "speech / one length": (speech, 100),
        "speech / two lengths": (speech, 100, 130),
        "speech / a mask of samples": (speech_with_a_mask_of_samples,),
        "a decoder of its source": (decoder_of_its_source,),
        "a classifier / one label": (classifier, torch.zeros(N).long()),
        "a classifier / a column of labels": (classifier, torch.zeros(N, 1).long()),
        "a classifier / several labels": (classifier, torch.ones(N, 3)),
        "the encoder's field / BART": (field_of_the_encoder, "BART"),
        "the encoder's field / T5": (field_of_the_encoder, "T5"),
        "mask=2": (mask_beside_the_model_s_own, 2),
        "mask=-1": (mask_beside_the_model_s_own, -1),
    }


@dataclasses.dataclass
class Output:
    z: torch.Tensor


RUNS = {
    "plain": lambda block, x: block(x),
    "checkpointed": functools.partial(checkpoint, use_reentrant=False),
    "reentrant": functools.partial(checkpoint, use_reentrant=True),
    "nested": lambda block, x: RUNS["reentrant"](functools.partial(RUNS["reentrant"], block), x),
}
# How a model wraps its result, and how the training step takes it out:
OUTPUTS = {
    "tensor": (lambda z: z, lambda z: z),
    "mapping": (lambda z: {"z": z}, lambda output: output["z"]),
    "dataclass": (Output, lambda output: output.z),
    "distribution": (lambda z: torch.distributions.Normal(z, 1.0), lambda output: output.mean),
    "changed in place": (lambda z: z, lambda z: z.div_(0.5)),
    "closure": (lambda z: lambda: z, lambda output: output()),
}
HOOKS = {"no hook": None, "an earlier hook": "before", "a later hook": "after"}


class Net(nn.Module):
    """With a `layer` of its own it is the reference, which needs no `attach`."""

    def __init__(self, run=RUNS["plain"], wrap=lambda z: z, layer=None, hook=None):
        super().__init__()
        torch.manual_seed(1)
        self.stem, self.block, self.head = (nn.Linear(8, 8) for _ in range(3))
        self.run, self.wrap, self.layer, self.hook = run, wrap, layer, hook

    def forward(self, x, attention_mask=None):
        z = self.run(self.block, self.stem(x))
        if self.layer is not None:
            z = self.layer(z.tanh() if self.hook == "before" else z, attention_mask)
            z = z.tanh() if self.hook == "after" else z
        return self.wrap(self.head(z))


def attached(model, hook=None, pool="mean"):
    if hook == "before":
        model.block.register_forward_hook(lambda _, __, z: z.tanh())
    layer = ts.SphericalRegularization(0.5, layout="ntd", pool=pool)
    layer.attach(model, "block", mask="attention_mask")
    if hook == "after":
        model.block.register_forward_hook(lambda _, __, z: z.tanh())
    return model


def trains_alike(run, output, hook):
    (wrap, unwrap), inputs, gradients = OUTPUTS[output], torch.randn(2, N, 7, 8), []
    reference = Net(wrap=wrap, layer=ts.SphericalRegularization(0.5, **MEAN), hook=HOOKS[hook])
    for model in (attached(Net(RUNS[run], wrap), HOOKS[hook]), reference):
        a, b = unwrap(model(inputs[0], MASK)), unwrap(model(inputs[1], MASK.flip(0)))
        (a - b).square().mean().backward()
        gradients.append(model.stem.weight.grad)
    agree(*gradients)


def exports(training, strict, pool):
    x, model = torch.randn(N, 7, 8), attached(Net(), pool=pool).train(training)
    program = torch.export.export(model, (x, MASK), strict=strict).run_decompositions()
    agree(program.module()(x, MASK), Net()(x, MASK))


def passes_through_torch_func():
    x = torch.randn(N, 7, 8)
    models = attached(Net()).eval(), Net()
    agree(*(torch.func.grad(lambda x, m=m: m(x, MASK).square().sum())(x) for m in models))


def transformer_trains_alike(name, checkpointed):
    """Two calls before one backward pass, against a hook that is handed each call's mask."""
    batches, gradients, (block,) = [tokens(), tokens()], [], MODELS[name][3]
    for by_attach in (True, False):
        torch.manual_seed(1)
        model, layer = built(name).train(), ts.SphericalRegularization(0.5, **MEAN)
        masks, total = [], 0
        if not by_attach:
            model.get_submodule(block).register_forward_hook(
                lambda _, __, z, layer=layer, masks=masks: layer(z, masks[-1])
            )
        else:
            layer.attach(model, block, mask="attention_mask")
            if checkpointed:
                model.gradient_checkpointing_enable()
        for batch in batches:
            masks.append(batch["attention_mask"])
            total = total + model(**batch, use_cache=False).last_hidden_state.sin().mean()
        total.backward()
        gradients.append(model.get_input_embeddings().weight.grad)
    agree(*gradients)


def attachments():
    crossed = {" / ".join(x): (trains_alike, *x) for x in itertools.product(RUNS, OUTPUTS, HOOKS)}
    crossed |= {
        f"export / training={training} / strict={strict} / {pool}": (
            exports,
            training,
            strict,
            pool,
        )
        for training, strict, pool in itertools.product(*[(False, True)] * 2, ("mean", "random"))
    }
    crossed |= {
        f"{name} / checkpointed={checkpointed}": (transformer_trains_alike, name, checkpointed)
        for name, checkpointed in itertools.product(("BERT", "GPT-2", "Llama"), (False, True))
    }
    return crossed | {"torch.func.grad": (passes_through_torch_func,)}


def cases():
    """Each case's name, and the function that runs it."""
    hf.logging.set_verbosity_error()
    return {
        f"{call} / {name}": functools.partial(*case)
        for call, some in (("collect", collections()), ("attach", attachments()))
        for name, case in some.items()
    }
