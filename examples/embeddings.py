"""Test, center, whiten and test again: `python -m examples.embeddings [FILE]`.

Without a file it reads the token table that the package wordllama ships.
"""

import argparse
import importlib.util
from pathlib import Path

import torch
from matplotlib.figure import Figure
from safetensors.torch import load_file
from torch import Tensor

import torchsphere as ts


def token_table() -> Path:
    package = importlib.util.find_spec("wordllama")
    if package is None or package.origin is None:
        raise SystemExit("pass a .safetensors file, or run: pip install --no-deps wordllama")
    return Path(package.origin).parent / "weights" / "l2_supercat_256.safetensors"


def draw(stages: dict[str, Tensor], path: Path) -> None:
    """The spectrum and the cosines at each stage, beside those of spherical rows."""
    figure = Figure((9, 3.3), layout="constrained")
    spectrum, cosines = figure.subplots(1, 2)
    spherical = {"spherical": torch.randn_like(stages["as they are"])}
    colors = ("#c53030", "#dd8b20", "#2b6cb0", "#718096")
    for (name, x), color in zip((stages | spherical).items(), colors, strict=True):
        u, style = torch.nn.functional.normalize(x), ":" if name in spherical else "-"
        shares = torch.linalg.svdvals(u).square() * u.shape[1] / len(u)
        spectrum.loglog(range(1, len(shares) + 1), shares, style, color=color, label=name)
        counts, edges = (1 - torch.pdist(u) ** 2 / 2).histogram(80, range=(-0.4, 1), density=True)
        cosines.semilogy(
            (edges[1:] + edges[:-1]) / 2, counts.where(counts > 0, torch.nan), style, color=color
        )
    spectrum.set(
        xlabel="principal axis", ylabel="times a fair share", title="Whitening evens the spread"
    )
    cosines.set(xlabel="cosine of two rows", ylabel="density", title="but leaves the close pairs")
    spectrum.legend(frameon=False)
    figure.savefig(path, dpi=100)


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", type=Path, nargs="?", help="a .safetensors file of one matrix")
    parser.add_argument("--rows", type=int, default=1500, help="how many to test")
    parser.add_argument("--picture", type=Path)
    args = parser.parse_args(argv)

    torch.manual_seed(0)
    (table,) = load_file(args.file or token_table()).values()
    x, others = table[torch.randperm(len(table))].float().tensor_split([args.rows])
    print("1. As they are", ts.isotropy(x), ts.symmetry_test(x), ts.explain(x), sep="\n\n")

    centered = ts.symmetry_test(x, center="median", n_resamples=199)
    print("\n2. About their center", centered, ts.explain(x, center="mean"), sep="\n\n")

    whitened = ts.whitening(others)(x)
    left = ts.symmetry_test(x, symmetry="elliptical", center="median", n_resamples=199)
    print("\n3. Whitened", ts.isotropy(whitened), left, ts.explain(whitened), sep="\n\n")
    if args.picture:
        draw({"as they are": x, "centered": x - others.mean(0), "whitened": whitened}, args.picture)


if __name__ == "__main__":
    main()
