"""Importing this loads the compiler, which takes seconds. So only training code may."""

import torch


@torch.compiler.assume_constant_result  # type: ignore[untyped-decorator]
def is_exporting() -> bool:
    """Asked for real, since the compiler of torch 2.10 always answers yes."""
    return torch.compiler.is_exporting()
