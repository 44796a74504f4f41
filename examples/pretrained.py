"""A pretrained model, layer by layer: `python -m examples.pretrained distilbert/distilgpt2`.

It needs transformers. Text models read Python's own documentation, unless you give a file with one
sentence a line. Image models see scikit-learn's handwritten digits, unless you give a folder.
"""

import argparse
import itertools
import random
import re
from collections.abc import Iterator
from pathlib import Path
from pydoc_data.topics import topics

import torch
from torch import Tensor

import torchsphere as ts

BATCH = 32


def sentences(file: Path | None = None) -> list[str]:
    """Distinct ones, in random order."""
    if file is None:
        found = re.findall(
            r"[A-Z][a-z]+ [a-zA-Z ,’-]{25,160}\.", " ".join(" ".join(topics.values()).split())
        )
    else:
        found = file.read_text("utf-8").splitlines()
    distinct = sorted(set(filter(str.strip, found)))
    return random.Random(0).sample(distinct, len(distinct))


def text_batches(model: str, texts: list[str]) -> Iterator[dict[str, Tensor]]:
    from transformers import AutoTokenizer

    tokenizer = AutoTokenizer.from_pretrained(model)
    tokenizer.pad_token = tokenizer.pad_token or tokenizer.eos_token
    options = {"padding": True, "truncation": True, "max_length": 64, "return_tensors": "pt"}
    for start in range(0, len(texts), BATCH):
        yield dict(tokenizer(texts[start : start + BATCH], **options))


def image_batches(folder: Path | None, side: int) -> Iterator[Tensor]:
    import numpy as np
    from PIL import Image
    from sklearn.datasets import load_digits

    if folder is None:
        images = (Image.fromarray(np.uint8(15 * digit)) for digit in load_digits().images)
    else:
        files = [
            f for f in sorted(folder.rglob("*")) if f.suffix.lower() in (".jpg", ".jpeg", ".png")
        ]
        images = (Image.open(file) for file in random.Random(0).sample(files, len(files)))
    pixels = (np.array(image.convert("RGB").resize((side, side))) for image in images)
    while batch := list(itertools.islice(pixels, BATCH)):
        yield (torch.tensor(np.stack(batch)).permute(0, 3, 1, 2) / 255 - 0.45) / 0.226


def without_first_token(batch: dict[str, Tensor]) -> Tensor:
    """A causal language model makes its first token far longer than the others."""
    return batch["attention_mask"] * (batch["attention_mask"].cumsum(1) > 1)


def main(argv: list[str] | None = None) -> ts.Comparison:
    from transformers import AutoModel

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model", nargs="?", default="sentence-transformers/all-MiniLM-L6-v2")
    parser.add_argument("--data", type=Path, help="a text file, or a folder of images")
    parser.add_argument("--samples", type=int, default=1000)
    parser.add_argument("--pool", default="random", help="random (one token), mean, first or last")
    parser.add_argument("--skip-first", action="store_true", help="leave out the first token")
    parser.add_argument("--side", type=int, default=224, help="of the images, in pixels")
    parser.add_argument("--picture", type=Path)
    args = parser.parse_args(argv)

    model = AutoModel.from_pretrained(args.model)
    reads_text = model.main_input_name == "input_ids"
    source = (
        text_batches(args.model, sentences(args.data))
        if reads_text
        else image_batches(args.data, args.side)
    )
    batches = list(itertools.islice(source, -(-args.samples // BATCH)))
    layout = "ndhw" if "resnet" in model.config.model_type else "ntd"
    # Some models end in a norm, which their last block's output has not been through.
    norms = [name for name, _ in model.named_children() if name in ("ln_f", "layernorm", "norm")]
    blocks = [*ts.collect(model, batches, layout=layout, max_samples=1)]
    mask = without_first_token if args.skip_first and reads_text else None
    options = {"layout": layout, "mask": mask, "pool": args.pool, "max_samples": args.samples}
    layers = ts.collect(model, batches, blocks + norms, **options)
    print(found := ts.compare(layers))
    if args.picture:
        ts.plots.plot_comparison(found).savefig(args.picture, dpi=100)
    return found


if __name__ == "__main__":
    main()
