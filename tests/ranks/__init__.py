"""Checks that `test_distributed` runs in three real gloo processes, with other data on each."""

import torch.distributed as dist

SIZE = 3


def mine(x, cuts):
    return x.tensor_split(cuts, -2)[dist.get_rank()]


def assert_agreed(value):
    values = [None] * SIZE
    dist.all_gather_object(values, value)
    assert all(other == values[0] for other in values)
