"""Five short trainings. The frozen part of a pretrained model is run once, and cached."""

import copy
import functools
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import cross_entropy, normalize

from benchmarks.pretrained import TEXT_MODELS, cached, fashion_mnist, wordnet
from benchmarks.whitening.tasks import ENTRIES, Search, definitions

from .methods import Regularize

_TESTED, _VOCABULARY, _TOKENS = 2000, 2048, 16


class Trained(NamedTuple):
    """Embeddings to fit a map on and to measure, and the task's score after such a map."""

    fit: Tensor
    test: Tensor
    score: Callable[[Callable[[Tensor], Tensor]], float]


class Recipe(NamedTuple):
    train: Callable[[Regularize], Trained]
    layout: str
    score: str


def optimise(
    parameters: Iterable[Tensor], rate: float, steps: int, loss: Callable[[], Tensor]
) -> None:
    optimizer = torch.optim.AdamW(parameters, rate, fused=True)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, rate, steps, anneal_strategy="linear")
    for _ in range(steps):
        optimizer.zero_grad()
        loss().backward()
        optimizer.step()
        schedule.step()


@functools.cache
def _garments() -> tuple[Tensor, Tensor]:
    pixels, labels = map(torch.tensor, fashion_mnist())
    return nn.functional.avg_pool2d(pixels / 255, 2).flatten(1), labels.long()


def classifier(regularize: Regularize) -> Trained:
    """A perceptron on Fashion-MNIST. Its head would absorb any linear map, and keep its score."""
    images, labels = _garments()
    body, head = (
        nn.Sequential(nn.Linear(196, 256), nn.ReLU(), nn.Linear(256, 128)),
        nn.Linear(128, 10),
    )

    def loss() -> Tensor:
        batch = torch.randint(60_000, (128,))
        z, term = regularize(body(images[batch]), None)
        return cross_entropy(head(z), labels[batch]) + term

    optimise([*body.parameters(), *head.parameters()], 3e-3, 800, loss)
    fit, test = (body(images[part]).detach() for part in (slice(4000), slice(60_000, None)))
    accuracy = 100 * float((head(test).argmax(1) == labels[60_000:]).float().mean())
    return Trained(fit, test, lambda _: accuracy)


def _retrieval(
    encode: Callable[[Tensor], Tensor],
    parameters: Iterable[Tensor],
    regularize: Regularize,
    rate: float,
    steps: int,
    batch: int,
) -> Trained:
    """From words to definitions. `encode` maps entries' numbers to both, `(2, n, d)`."""

    def loss() -> Tensor:
        z, term = regularize(encode(ENTRIES + torch.randperm(ENTRIES)[:batch]), None)
        queries, documents = normalize(z, dim=-1)
        return cross_entropy(20 * queries @ documents.T, torch.arange(batch)) + term

    optimise(parameters, rate, steps, loss)
    with torch.no_grad():
        test, fit = (
            torch.cat([*map(encode, entries.split(250))], 1)
            for entries in (torch.arange(_TESTED), ENTRIES + torch.arange(_TESTED // 2))
        )
    fit, (queries, documents), labels = (
        normalize(fit.flatten(0, 1)),
        normalize(test, dim=-1),
        torch.arange(_TESTED),
    )
    search = Search("", "", fit, queries, documents, labels, labels)
    return Trained(fit, documents, lambda f: float(search.scores(f(queries), f(documents)).mean()))


@functools.cache
def _frozen(model: str) -> Tensor:
    search = definitions(model)
    return torch.cat(
        [torch.stack([search.queries, search.documents]), search.fit.view(2, ENTRIES, -1)], 1
    )


def head(model: str, regularize: Regularize) -> Trained:
    """A linear map on frozen embeddings, which starts as the identity."""
    x = _frozen(model) * _frozen(model).shape[-1] ** 0.5
    linear = nn.Linear(x.shape[-1], x.shape[-1])
    nn.init.eye_(linear.weight)
    return _retrieval(lambda i: linear(x[:, i]), linear.parameters(), regularize, 1e-3, 150, 128)


def _tokens(name: str, texts: list[str], length: int) -> dict[str, Tensor]:
    from transformers import AutoTokenizer

    tokenizer = AutoTokenizer.from_pretrained(name)
    tokenizer.pad_token = tokenizer.pad_token or tokenizer.eos_token
    options = {"padding": "max_length", "truncation": True, "return_tensors": "pt"}
    return dict(tokenizer(texts, max_length=length, **options))


def _hidden(model: Any, tokens: dict[str, Tensor], depth: int) -> Tensor:
    """The states that enter the block at `depth`."""

    def compute() -> Tensor:
        batches = zip(
            tokens["input_ids"].split(250), tokens["attention_mask"].split(250), strict=True
        )
        with torch.autocast("cpu"):
            outputs = (
                model(ids, attention_mask=m, output_hidden_states=True) for ids, m in batches
            )
            return torch.cat([output.hidden_states[depth].float() for output in outputs])

    return cached(
        f"{model.config.model_type}-{depth}", tokens["input_ids"].numpy().tobytes(), compute
    )


@functools.cache
def _encoder() -> tuple[nn.ModuleList, list[tuple[Tensor, Tensor]]]:
    from transformers import AutoModel

    model, sides = AutoModel.from_pretrained(name := TEXT_MODELS["e5-small"]), []
    for texts, role, length in zip(
        wordnet(2 * ENTRIES), ("query", "passage"), (12, 20), strict=True
    ):
        tokens = _tokens(name, [f"{role}: {text}" for text in texts], length)
        sides.append((_hidden(model, tokens, 10), tokens["attention_mask"].bool()))
    return model.encoder.layer[10:], sides


def tuned_encoder(regularize: Regularize) -> Trained:
    """e5's last two blocks, without dropout."""
    blocks, sides = copy.deepcopy(_encoder()[0]), _encoder()[1]

    def encode(entries: Tensor) -> Tensor:
        pooled = []
        for states, masks in sides:
            z, mask = states[entries], masks[entries]
            with torch.autocast("cpu"):
                for block in blocks:
                    z = block(z, mask[:, None, None])
            pooled.append((z.float() * mask[..., None]).sum(1) / mask.sum(1, keepdim=True))
        return torch.stack(pooled)

    return _retrieval(encode, blocks.parameters(), regularize, 2e-4, 60, 48)


@functools.cache
def _language_model() -> tuple[nn.Module, Tensor, Tensor, Tensor, Tensor]:
    from transformers import AutoModel

    model = AutoModel.from_pretrained(name := "distilbert/distilgpt2")
    tokens = _tokens(name, wordnet(ENTRIES)[1], _TOKENS)
    ids, real = tokens["input_ids"], tokens["attention_mask"].bool()
    common = ids[real].bincount(minlength=len(model.wte.weight)).topk(_VOCABULARY).indices
    labels = torch.full((len(model.wte.weight),), -100).index_copy(
        0, common, torch.arange(_VOCABULARY)
    )
    targets = nn.functional.pad(labels[ids].where(real, -100)[:, 1:], (0, 1), value=-100)
    last = nn.ModuleList([model.h[-1], model.ln_f])
    return last, model.wte.weight[common].detach(), _hidden(model, tokens, 5), real, targets


def language_model(regularize: Regularize) -> Trained:
    """DistilGPT2's last block, which predicts the 2,048 commonest tokens of the definitions."""
    last, words, states, real, targets = _language_model()
    block, norm = copy.deepcopy(last).children()

    def encode(batch: Tensor) -> Tensor:
        with torch.autocast("cpu"):
            z: Tensor = norm(block(states[batch]).float())
        return z

    def loss(batch: Tensor, z: Tensor) -> Tensor:
        return cross_entropy((z @ words.T).flatten(0, 1), targets[batch].flatten())

    def step() -> Tensor:
        batch = 1000 + torch.randperm(ENTRIES - 1000)[:32]
        z, term = regularize(encode(batch), real[batch])
        return loss(batch, z) + term

    optimise([*block.parameters(), *norm.parameters()], 1e-3, 50, step)
    with torch.no_grad():
        z = encode(held_out := torch.arange(600))
        value = float(loss(held_out, z))
    return Trained(z[:300][real[:300]], z[300:][real[300:600]], lambda _: value)


RECIPES = {
    "a classifier": Recipe(classifier, "nd", "accuracy"),
    "a head on e5": Recipe(functools.partial(head, "e5-small"), "vnd", "MRR@10"),
    "a head on DistilBERT": Recipe(functools.partial(head, "DistilBERT"), "vnd", "MRR@10"),
    "e5's last blocks": Recipe(tuned_encoder, "vnd", "MRR@10"),
    "DistilGPT2's last block": Recipe(language_model, "ntd", "loss"),
}
