"""Two gloo ranks, one of them on the pretend accelerator. `test_devices` runs this."""

import datetime
from unittest import mock

import torch
import torch.distributed as dist

import torchsphere as ts
from torchsphere._base.seeds import Seeds

from . import pretend


def main():
    dist.init_process_group("gloo", timeout=datetime.timedelta(seconds=60))
    first, x = dist.get_rank() == 0, torch.randn(1500, 4, generator=torch.manual_seed(0)) + 0.05

    def assert_right(rows, where, **options):
        found = ts.symmetry_test(rows, distributed=True, generator=0, **options)
        assert found.zeta.device.type == where
        with mock.patch.object(Seeds, "generator", usual_generator):
            right = ts.symmetry_test(x, generator=0, device=where, **options)
        for name in ("zeta", "parts"):
            torch.testing.assert_close(
                *(getattr(r, name) for r in (found, right)), rtol=1e-3, atol=1e-7
            )

    usual_generator = Seeds.generator
    with pretend.pretending(pretend.deterministic_cuda):
        assert_right(x.to(pretend.DEVICE) if first else torch.empty(0, 4), "pretend")
        for options in ({}, {"block_size": 64}):
            assert_right(x[:700].to(pretend.DEVICE) if first else x[700:], "cpu", **options)

        def of_another_card(seeds, name, device, index=0):
            return usual_generator(seeds, name, device, index + (name == "twins" and not first))

        with mock.patch.object(Seeds, "generator", of_another_card):
            assert_right(x[:700] if first else x[700:], "cpu")
    dist.destroy_process_group()
    print("agreed")


if __name__ == "__main__":
    main()
