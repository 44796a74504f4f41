"""One test over the shards of several processes.

    torchrun --nproc-per-node 2 --master-addr 127.0.0.1 -m examples.sharded [RANK0.npy RANK1.npy]

Without files, each rank makes up a shard with one stretched axis.
"""

import argparse
import os

import numpy as np
import torch
import torch.distributed as dist

import torchsphere as ts


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", nargs="*", help="one .npy file for each rank")
    parser.add_argument("--rows", type=int, default=50_000, help="rows in a made-up shard")
    parser.add_argument("--block-size", type=int, default=512)
    args = parser.parse_args()

    dist.init_process_group("nccl" if torch.cuda.is_available() else "gloo")
    rank, size = dist.get_rank(), dist.get_world_size()
    device = torch.device("cpu")
    if torch.cuda.is_available():
        device = torch.device("cuda", int(os.environ["LOCAL_RANK"]))
        torch.cuda.set_device(device)
    if len(args.files) not in (0, size):
        parser.error(f"pass one file for each of the {size} ranks")

    if args.files:
        shard = np.load(args.files[rank], mmap_mode="r")  # read in blocks, and tested on the CPU
    else:
        torch.manual_seed(rank)
        shard = torch.randn(args.rows, 32, device=device)
        shard[:, 0] *= 1.5
    result = ts.symmetry_test(shard, block_size=args.block_size, distributed=True, generator=0)
    if rank == 0:  # every rank holds the same result
        print(result)
    dist.destroy_process_group()


if __name__ == "__main__":
    main()
