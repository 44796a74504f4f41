"""The labels of `--groups`: from a file of their own, and as text whatever their format."""

import re
import unicodedata
from pathlib import Path
from typing import Any

import numpy as np
import torch

from .dialect import decode
from .plain_pickle import load_plain, stored_labels

_WHOLE_AS_FLOAT = re.compile(r"(-?(?:0|[1-9][0-9]*))\.0")


def read_labels(path: Path) -> Any:
    """An array, a tensor, a list, or one label on each line."""
    if path.suffix.lower() == ".npy":
        return np.load(path, allow_pickle=False)
    if path.suffix.lower() in (".pt", ".pth"):
        return stored_labels(load_plain(path))
    return decode(path.read_bytes()).rstrip().splitlines()


def as_text(labels: Any) -> list[object]:
    """Each label as text, or `None` if it is blank. So shards may differ in their formats."""
    if isinstance(labels, np.ndarray | torch.Tensor):
        if labels.ndim != 1:
            raise ValueError(f"expected a list of labels, got shape {tuple(labels.shape)}")
        labels = labels.tolist()
    return [*map(_text, labels)]


def _text(label: Any) -> object:
    """007 is not 7. But 7.0 is, since pandas writes whole numbers both ways."""
    if isinstance(label, np.ndarray | torch.Tensor):
        label = label.tolist()
    if isinstance(label, list | tuple):
        return tuple(map(_text, label))
    if label is None or label != label:
        return None
    text = label.decode(errors="surrogateescape") if isinstance(label, bytes) else str(label)
    text = " ".join(unicodedata.normalize("NFC", text).split())
    return (whole[1] if (whole := _WHOLE_AS_FLOAT.fullmatch(text)) else text) or None
