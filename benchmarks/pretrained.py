"""Real texts and images, and their embeddings by pretrained models, cached on disk.

WordNet 3.0 is Princeton University's, from Debian's `wordnet-base`. Banking77 is by Casanueva,
Temčinas, Gerz, Henderson and Vulić (2020). Fashion-MNIST is by Xiao, Rasul and Vollgraf (2017).
"""

import csv
import gzip
import hashlib
import os
import random
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

CACHE = Path(os.environ.get("TORCHSPHERE_CACHE", Path.home() / ".cache" / "torchsphere"))
TEXT_MODELS = {
    "MiniLM": "sentence-transformers/all-MiniLM-L6-v2",
    "e5-small": "intfloat/e5-small-v2",
    "DistilBERT": "distilbert/distilbert-base-uncased",
}
IMAGE_MODEL = "facebook/dinov2-small"
LAYERS = {"MiniLM": 6, "e5-small": 12, "DistilBERT": 6, "DINOv2": 12}
FASHION = Path(os.environ.get("TORCHSPHERE_FASHION", "/usr/share/datasets/fashion-mnist"))
MOST_TOKENS = 48
_IMAGE_SIDE = 84  # 36 patches, which is plenty for 28×28 pixels


def wordnet(count: int) -> tuple[list[str], list[str]]:
    """The words and the definitions of so many random entries. The first ones never change."""
    words, glosses, _ = zip(*_wordnet_entries()[:count], strict=True)
    return [*words], [*glosses]


def wordnet_classes(count: int) -> tuple[list[str], Tensor]:
    """Those definitions, each with one of the 45 classes that the lexicographers filed it under."""
    _, glosses, classes = zip(*_wordnet_entries()[:count], strict=True)
    return [*glosses], torch.tensor(classes)


def _wordnet_entries() -> list[tuple[str, str, int]]:
    folder, entries = Path(os.environ.get("TORCHSPHERE_WORDNET", "/usr/share/wordnet")), []
    if not (folder / "data.noun").is_file():
        raise SystemExit("install Debian's wordnet-base, or set TORCHSPHERE_WORDNET to its folder")
    for part in ("noun", "verb", "adj", "adv"):
        for line in (folder / f"data.{part}").read_text().splitlines():
            if line[0] != " ":
                fields, gloss = line.split(" | ", 1)
                _, filed_under, _, size, *rest = fields.split()
                words = (word.partition("(")[0] for word in rest[: 2 * int(size, 16) : 2])
                definition = gloss.split('; "')[0].strip()
                entries.append((", ".join(words).replace("_", " "), definition, int(filed_under)))
    random.Random(0).shuffle(entries)
    return entries


def banking77(split: str) -> tuple[list[str], Tensor]:
    """The questions of "train" or "test" in random order, and the numbers of their intents."""
    path = Path(os.environ.get("TORCHSPHERE_BANKING77", ""), f"banking77_{split}.csv")
    if not path.is_file():
        raise SystemExit(f"set TORCHSPHERE_BANKING77 to the folder that holds {path.name}")
    with path.open(newline="", encoding="utf-8") as file:
        _, *rows = csv.reader(file)
    random.Random(0).shuffle(rows)
    intents = sorted({intent for _, intent in rows})
    return [text for text, _ in rows], torch.tensor([intents.index(i) for _, i in rows])


def fashion_mnist(folder: Path = FASHION) -> tuple[np.ndarray, np.ndarray]:
    """The pixels and labels of the 60,000 training images, and then of the 10,000 for testing."""

    def read(kind: str, header: int) -> np.ndarray:
        files = (folder / f"{part}-{kind}-ubyte.gz" for part in ("train", "t10k"))
        data = b"".join(gzip.decompress(file.read_bytes())[header:] for file in files)
        return np.frombuffer(data, np.uint8)

    if not folder.is_dir():
        raise SystemExit("install Debian's dataset-fashion-mnist, or set TORCHSPHERE_FASHION")
    return read("images-idx3", 16).reshape(-1, 1, 28, 28), read("labels-idx1", 8)


def embed_texts(model: str, texts: Sequence[str], role: str = "query", layer: int = -1) -> Tensor:
    """Unit-norm means over the tokens of a layer. e5 must be told the `role`: query or passage."""
    texts = [f"{role}: {text}" for text in texts] if model == "e5-small" else texts

    def every_layer() -> Tensor:
        from transformers import AutoModel, AutoTokenizer

        tokenizer = AutoTokenizer.from_pretrained(TEXT_MODELS[model])
        network, sums = AutoModel.from_pretrained(TEXT_MODELS[model]), []
        order = torch.tensor([len(ids) for ids in tokenizer(list(texts))["input_ids"]]).argsort()
        for index in order.split(128):  # by length, so that little is padding
            batch = tokenizer(
                [texts[i] for i in index],
                padding=True,
                truncation=True,
                max_length=MOST_TOKENS,
                return_tensors="pt",
            )
            hidden = torch.stack(network(**batch, output_hidden_states=True).hidden_states[1:])
            sums.append((hidden * batch["attention_mask"][..., None]).sum(2))
        return torch.nn.functional.normalize(torch.cat(sums, 1)[:, order.argsort()], dim=-1)

    return cached(f"{model}-layers", "\n".join(texts).encode(), every_layer)[layer].clone()


def embed_images(images: Tensor, layer: int = -1) -> Tensor:
    """DINOv2's unit-norm class tokens in a layer, for grey images `(n, 1, h, w)` from 0 to 1."""

    def every_layer() -> Tensor:
        from transformers import AutoModel

        network, tokens = AutoModel.from_pretrained(IMAGE_MODEL), []
        for batch in images.split(64):
            hidden = network(as_pixels(batch), output_hidden_states=True).hidden_states[1:]
            tokens.append(network.layernorm(torch.stack(hidden)[:, :, 0]))
        return torch.nn.functional.normalize(torch.cat(tokens, 1), dim=-1)

    return cached("DINOv2-layers", images.numpy().tobytes(), every_layer)[layer].clone()


def as_pixels(images: Tensor) -> Tensor:
    """Grey images as a model for ImageNet takes them."""
    large = torch.nn.functional.interpolate(images, _IMAGE_SIDE, mode="bilinear")
    return ((large - 0.45) / 0.226).expand(-1, 3, -1, -1)


def cached(name: str, inputs: bytes, compute: Callable[[], Tensor]) -> Tensor:
    path = CACHE / f"{name}-{hashlib.blake2b(inputs, digest_size=8).hexdigest()}.pt"
    if not path.exists():
        CACHE.mkdir(parents=True, exist_ok=True)
        with torch.no_grad():
            torch.save(compute().cpu(), part := path.with_suffix(f".{os.getpid()}"))
        part.replace(path)
    found: Tensor = torch.load(path, "cpu", mmap=True)
    return found.to(torch.get_default_device())
