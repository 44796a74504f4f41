"""How the outcome of a case differs between an older commit and a newer one."""

import math

import torch

SLOWER, NOTICEABLE = 3, 0.05  # times, and seconds


def differences(old, new, *, values, identical=False):
    """Each as a kind and its details. Without `values`, only what ran must still run."""
    if old["error"]:
        if identical and not new["error"]:
            yield "no error", old["error"]
        return
    if new["error"]:
        yield "new error", new["error"]
        return
    for path, before in old["values"].items():
        if path not in new["values"]:
            yield "lost key", path
        elif values and (kind := _change(before, new["values"][path], identical)):
            yield kind, f"{path} was {_brief(before)}, is {_brief(new['values'][path])}"
    if values:
        for category in new["warnings"].keys() - old["warnings"].keys():
            yield "new warning", new["warnings"][category]
    if identical:
        for category in old["warnings"].keys() - new["warnings"].keys():
            yield "lost warning", old["warnings"][category]


def is_slower(old, new):
    ran = not (old["error"] or new["error"])
    return ran and new["seconds"] > SLOWER * old["seconds"] + NOTICEABLE


def _change(a, b, identical):
    if type(a) is not type(b) or getattr(a, "dtype", None) != getattr(b, "dtype", None):
        return "dtype"
    if isinstance(a, float):
        a, b = (torch.tensor(x, dtype=torch.float64) for x in (a, b))
    if not torch.is_tensor(a):
        return None if a == b else "value"
    if a.shape != b.shape:
        return "shape"
    rtol = 0 if identical or not a.is_floating_point() else max(1e-4, 2 * torch.finfo(a.dtype).eps)
    a, b = a.double(), b.double()
    size = float(a.nan_to_num(0, 0, 0).abs().max()) if a.numel() else 0
    atol = rtol * (size + 1e-5)
    return None if torch.allclose(b, a, rtol, atol, equal_nan=True) else "value"


def _brief(value):
    if torch.is_tensor(value):
        numbers = ", ".join(f"{x:.6g}" for x in value.flatten()[:3].tolist())
        return f"[{numbers}{', ...' * (math.prod(value.shape) > 3)}]"
    return f"{value!r:.60}"
