"""Turn what users pass into tensors and arrays of real numbers."""

import contextlib
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import numpy.typing as npt
import torch
from torch import Tensor
from torch.utils import dlpack

from .._base.numerics import accumulation_dtype, working_dtype

Array: TypeAlias = npt.NDArray[Any]
if TYPE_CHECKING:  # also data frames, columns of vectors, and whatever else NumPy takes as an array
    Data: TypeAlias = Any
else:  # what `help` shows
    Data = Tensor | np.ndarray | list

_DLPACK_CPU = 1
_UNEQUAL_SIZES = "To test data sets of unequal sizes, use symmetry_screen"


def as_real(x: Any, name: str = "x") -> Tensor | Array:
    """A tensor or a NumPy array of real numbers. It shares memory with `x` where it can."""
    if isinstance(x := from_dlpack(x), Tensor):
        if hasattr(x, "placements"):
            raise TypeError(
                f"{name} is a DTensor: pass {name}.full_tensor(), or if its rows are sharded, "
                f"{name}.to_local() with distributed=True"
            )
        if x.is_nested:
            # `z` is a model's output, whose entries are the samples.
            fix = "Pad it, and pass the mask to as_rows" if name == "z" else _UNEQUAL_SIZES
            raise TypeError(f"{name} is a nested tensor. {fix}")
        if x.is_complex():
            raise TypeError(f"{name} must hold real numbers, got {x.dtype}")
        if x.layout != torch.strided or x.is_quantized:
            raise TypeError(f"{name} must be a plain dense tensor: use to_dense() or dequantize()")
        return x
    if hasattr(x, "with_format") and hasattr(x, "column_names"):
        raise TypeError(
            f"{name} is a whole Dataset: pass its column of vectors, as in "
            f"dataset.with_format('numpy')['embedding'][:]. It has {x.column_names}"
        )
    if isinstance(x, np.ma.MaskedArray) and x.dtype.kind in "fiub":
        x = np.ma.filled(x.astype(np.result_type(x, np.float32)), np.nan)
    if isinstance(x, list | tuple) and _holds_tensors(x):
        return _stacked(x, name)
    columns = list(getattr(x, "columns", ()))
    if len(columns) == 1 and len(x) and _is_sequence(np.asarray(x[columns[0]])[0]):
        return as_real(x[columns[0]], name)
    try:
        array = np.asarray(x)
    except ValueError as error:
        of_matrices = _is_sequence(x[0]) and len(x[0]) and _is_sequence(x[0][0])
        fix = _UNEQUAL_SIZES if of_matrices else str(error)
        raise ValueError(f"{name} must be rectangular, with rows of one length. {fix}") from None
    if array.dtype.kind in "fiub":
        return array
    if hasattr(x, "columns"):
        return _frame_as_real(x, name)
    if array.dtype.kind == "O" and array.ndim == 1 and any(map(_is_sequence, array)):
        return _stacked(array, name)
    if array.dtype.kind == "O" and array.ndim and all(map(_is_real, array.flat)):
        return array.astype(np.float64)
    held = f"dtype {array.dtype}" if array.ndim else type(x).__name__
    raise TypeError(f"{name} must be a tensor or an array of real numbers, got {held}")


def from_dlpack(x: Any) -> Any:
    """An array such as CuPy's as a tensor on its own device. What NumPy can read in place stays."""
    if hasattr(x, "__dlpack__") and not isinstance(x, Tensor | np.ndarray):
        # If torch lacks its device or its type, NumPy may still be able to copy it.
        with contextlib.suppress(AssertionError, BufferError, RuntimeError, TypeError, ValueError):
            if not hasattr(x, "__array__") or x.__dlpack_device__()[0] != _DLPACK_CPU:
                return dlpack.from_dlpack(x)
    return x


def as_tensor(x: Any, name: str = "x") -> Tensor:
    """`x` as a tensor of float32 or float64, with no value changed."""
    x = as_real(x, name)
    if isinstance(x, Tensor):
        return x.to(working_dtype(x))
    narrow = x.dtype.kind == "f" and x.dtype.itemsize <= 4
    # The copy also fixes what torch refuses: foreign byte order, negative strides, read-only data.
    return torch.from_numpy(np.array(x, np.float32 if narrow else np.float64, order="C"))


def resolution(x: Tensor | Array) -> float:
    """The relative spacing of numbers that are stored in half precision, and otherwise 0."""
    kind = str(x.dtype).removeprefix("torch.")
    return torch.finfo(getattr(torch, kind)).eps if kind in ("float16", "bfloat16") else 0.0


def narrowest(x: Tensor) -> Tensor:
    """`x` in a half-precision type, if one holds its values exactly."""
    halves = (x.to(dtype) for dtype in (torch.bfloat16, torch.float16))
    return next((half for half in halves if torch.equal(half.to(x.dtype), x)), x)


def _is_sequence(value: object) -> bool:
    return isinstance(value, list | tuple) or getattr(value, "ndim", 0) > 0


def _holds_tensors(x: Any) -> bool:
    """Whether it starts with a tensor, or mixes tensors and plain numbers."""
    while x and isinstance(x[0], list | tuple):
        x = x[0]
    return any(isinstance(item, Tensor) for item in x)


def _stacked(column: Any, name: str) -> Tensor | Array:
    """A list or a column of vectors. Tensors keep their device and their gradients."""
    rows: list[Any] = []
    vectors = any(map(_is_sequence, column))
    for i, row in enumerate(column):
        if not (_is_sequence(row) if vectors else _is_real(row)):
            raise ValueError(
                f"row {i} of {name} (counting from 0) is {row!r:.30}, not a vector: remove it"
            )
        rows.append(as_real(row, f"row {i} of {name}"))
        if rows[i].shape != rows[0].shape:
            raise ValueError(
                f"{name} must be rectangular, but row {i} (counting from 0) has shape "
                f"{tuple(rows[i].shape)} and row 0 has {tuple(rows[0].shape)}"
                + f". {_UNEQUAL_SIZES}"
                * (rows[0].ndim == 2)
            )
    if not any(isinstance(row, Tensor) for row in rows):
        return np.stack(rows)
    if all(isinstance(row, Tensor) and row.dtype == rows[0].dtype for row in rows):
        return torch.stack(rows)
    device = next(row.device for row in rows if isinstance(row, Tensor))
    return torch.stack(
        [as_tensor(row, name).to(device, accumulation_dtype(device)) for row in rows]
    )


def _is_real(value: object) -> bool:
    return hasattr(value, "__float__") and not isinstance(value, str | complex)


def _frame_as_real(frame: Any, name: str) -> Array:
    """A data frame whose columns have no common NumPy type, such as pandas' nullable ones."""
    kinds = [getattr(dtype, "kind", "O") for dtype in getattr(frame, "dtypes", ())]
    other = [c for c, kind in zip(frame.columns, kinds, strict=False) if kind not in "fiub"]
    if other or not kinds:
        raise TypeError(
            f"{name} has columns that are not numeric: {other or list(frame.columns)}. "
            "Pass the column of vectors alone, or drop them with select_dtypes('number')"
        )
    return np.asarray(frame.to_numpy(dtype=np.float64, na_value=np.nan))


def broadcasts(x: Tensor, shape: tuple[int, ...]) -> bool:
    """Whether `x` can be expanded to `shape`."""
    sizes = zip(reversed(x.shape), reversed(shape), strict=False)
    return x.ndim <= len(shape) and all(have in (1, want) for have, want in sizes)
