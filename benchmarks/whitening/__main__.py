"""Print each map's scores, and its change from the rows as they are with a paired interval."""

from collections.abc import Callable, Iterator

import torch
from sklearn.decomposition import PCA
from torch import Tensor

import torchsphere as ts
from benchmarks.measure import header, row

from .tasks import Search, searches

Map = Callable[[Tensor], Tensor]
FORMS: dict[str, Map] = {
    "float": lambda z: z,
    "one bit": lambda z: (z > 0).float() - 0.5,
    "first 64": lambda z: z[:, :64],
}


def maps(fit: Tensor) -> Iterator[tuple[str, Map]]:
    d = fit.shape[1]
    rotation = torch.linalg.qr(torch.randn(d, d, generator=torch.manual_seed(0))).Q
    yield "as they are", lambda z: z
    yield "random rotation", lambda z: z @ rotation
    yield "centered", ts.whitening(fit, strength=0, basis="original")
    # Mu and Viswanath (2018) drop about d / 100 directions.
    yield "all-but-the-top", ts.whitening(fit, strength=0, basis="original", drop=round(d / 100))
    for basis, strengths in (("original", (0.25, 0.5, 1)), ("principal", (0, 0.25, 0.5, 1))):
        for strength in strengths:
            yield f"{strength}, {basis}", ts.whitening(fit, strength=strength, basis=basis)
    pca = PCA(whiten=True).fit(fit.double().numpy())
    yield "scikit-learn", lambda z: torch.tensor(pca.transform(z.double().numpy())).float()


def score(search: Search, transform: Map) -> Tensor:
    """`(forms, queries)`."""
    queries, documents = transform(search.queries), transform(search.documents)
    return torch.stack([search.scores(form(queries), form(documents)) for form in FORMS.values()])


def cell(own: Tensor, plain: Tensor) -> str:
    change = own - plain
    margin = 1.96 * change.std() / len(change) ** 0.5
    return f"{own.mean():.1f}" + (f" ({change.mean():+.1f} ± {margin:.1f})" if margin else "")


def half_precision(search: Search) -> None:
    """The mean cosine between the full layer's outputs in float32, and in half precision."""
    x, cosines = search.queries, []
    expected = ts.whitening(search.fit)(x)
    for dtype in (torch.bfloat16, torch.float16):
        found = ts.whitening(search.fit).to(dtype)(x.to(dtype)).float()
        cosines.append(f"{torch.cosine_similarity(found, expected).mean():.4f}")
    print(f"\nCast to bfloat16 and to float16, the layer agrees to {' and '.join(cosines)}.")


def main() -> None:
    for search in searches():
        header(f"{search.name}, {search.model}", *FORMS, "mean cosine", "effective dimension")
        plain = score(search, lambda z: z)
        for name, transform in maps(search.fit):
            scores = ts.isotropy(transform(search.documents))
            cells = map(cell, score(search, transform), plain)
            row(name, *cells, f"{scores.mean_cosine:z.2f}", f"{scores.effective_dimension:.0f}")
        half_precision(search)


if __name__ == "__main__":
    main()
