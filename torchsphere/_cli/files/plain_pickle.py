"""Files of `torch.save` that hold plain things beside their tensors.

`weights_only` calls nothing that is not on a list. The stand-ins here go on that list under the
names of NumPy's and other plain classes, so none of their real code runs on what a file says.
"""

import pickle
import re
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
import torch

from ..._data.arrays import Array
from .request import listed

NO_PICKLES = "it holds Python objects, which are never unpickled: save plain arrays or tensors"
_NUMBERS, _TEXT = re.compile(r"[biuf]\d+"), re.compile(r"[SU][1-9]\d*")
_INERT = re.compile(
    r"numpy\.(ndarray|_?core\.multiarray\.scalar)|argparse\.Namespace|types\.SimpleNamespace"
    r"|pathlib\.(_local\.)?\w*Path|datetime\.(date|datetime|time|timedelta|timezone)"
    r"|builtins\.(range|slice|frozenset|bytes)|torch\.torch_version\.TorchVersion|torchsphere\..*"
)


class _Inert:
    """Takes whatever it is given, and keeps none of it."""

    def __init__(self, *_: Any) -> None: ...

    def __setstate__(self, state: Any) -> None: ...


class _Dtype:
    def __init__(self, code: str, *_: Any) -> None:
        self.code, self.order = code, "|"

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        self.order = state[1]


class StoredArray(_Inert):
    """A NumPy array. It has `values` if it holds numbers, and `words` if text or objects."""

    values: Array | None = None
    words: Any = None

    def __setstate__(self, state: Any) -> None:
        *_, shape, dtype, fortran, data = state
        if _NUMBERS.fullmatch(dtype.code) and isinstance(data, bytes):
            flat = np.frombuffer(data, np.dtype(dtype.code).newbyteorder(dtype.order))
            self.values = flat.reshape(shape, order="F" if fortran else "C")
        elif _TEXT.fullmatch(dtype.code) and isinstance(data, bytes) and len(shape) == 1:
            self.words = np.frombuffer(data, np.dtype(dtype.code).newbyteorder(dtype.order))
        elif isinstance(data, list) and len(shape) == 1:
            self.words = data


_STAND_INS: dict[str, Any] = {
    "numpy.dtype": _Dtype,
    "numpy.core.multiarray._reconstruct": StoredArray,
    "numpy._core.multiarray._reconstruct": StoredArray,
    "lightning.fabric.utilities.data.AttributeDict": dict,
    "lightning_fabric.utilities.data.AttributeDict": dict,
}
# A file of the format before zip cannot be asked for its names.
_USUAL = [
    *_STAND_INS,
    "numpy.ndarray",
    *(f"numpy.{core}.multiarray.scalar" for core in ("core", "_core")),
]


def load_plain(path: Path) -> Any:
    """What the file holds, with `StoredArray` for NumPy's arrays."""
    zipped = zipfile.is_zipfile(path)
    names = torch.serialization.get_unsafe_globals_in_checkpoint(path) if zipped else _USUAL
    if refused := sorted(n for n in names if n not in _STAND_INS and not _INERT.fullmatch(n)):
        raise ValueError(f"{NO_PICKLES}. It has {listed(refused, 3)}")
    try:
        with torch.serialization.safe_globals([(_STAND_INS.get(n, _Inert), n) for n in names]):
            return torch.load(path, "cpu", weights_only=True, mmap=zipped)
    except pickle.UnpicklingError:
        raise ValueError(f"the file is damaged, or {NO_PICKLES}") from None


def stored_labels(saved: Any) -> Any:
    """A tensor, an array or a list that `load_plain` gave, if it can hold labels."""
    if isinstance(saved, StoredArray):
        saved = saved.words if saved.values is None else saved.values
    is_list = isinstance(saved, list | tuple) and not any(map(_is_inert, saved))
    if not (is_list or isinstance(saved, torch.Tensor | np.ndarray)):
        raise ValueError("save the labels as a tensor, an array, or a list of Python's own values")
    return saved


def _is_inert(item: Any) -> bool:
    return any(map(_is_inert, item)) if isinstance(item, list | tuple) else isinstance(item, _Inert)
