"""Whitening by class, beside plain whitening and scikit-learn's shrunk LDA.

`python -m benchmarks.whitening.classes`. Half of the test rows search the other half, by cosine.
"""

from collections.abc import Iterator

import torch
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from torch import Tensor

import torchsphere as ts
from benchmarks.fine_tuning import among_themselves
from benchmarks.measure import header, row
from benchmarks.pretrained import TEXT_MODELS, banking77, embed_texts, wordnet_classes

from .__main__ import Map

FITTED, TESTED, FEW = 4000, 3080, 5
STRENGTHS = (0.5, 0.75, 1.0)
SHRINKAGES = ("auto", 0.1, 0.5, 0.9)


def data_sets() -> Iterator[tuple[str, list[str], Tensor]]:
    """The texts to fit on, and then those to test on, with their classes."""
    (train, labels), (test, test_labels) = banking77("train"), banking77("test")
    yield "Banking77", train[:FITTED] + test, torch.cat([labels[:FITTED], test_labels])
    yield "WordNet", *wordnet_classes(FITTED + TESTED)


def splits(labels: Tensor) -> dict[str, tuple[Tensor, Tensor]]:
    """Which rows to fit on, and which to test on."""
    fitted, seen = torch.arange(len(labels)) < FITTED, labels % 2 == 0
    earlier = (labels[:, None] == labels).tril(-1).sum(1)
    tested = ~fitted & (labels[~fitted].bincount(minlength=int(labels.max()) + 1)[labels] >= 20)
    return {
        f"{FITTED:,} rows": (fitted, tested),
        f"{FEW} of a class": (fitted & (earlier < FEW), tested),
        "unseen classes": (fitted & seen, tested & ~seen),
    }


def maps(x: Tensor, labels: Tensor) -> Iterator[tuple[str, Map]]:
    yield "as they are", lambda z: z
    yield "0.25", ts.whitening(x, strength=0.25, basis="original")
    for strength in STRENGTHS:
        yield f"by class, {strength:g}", ts.whitening(x, classes=labels, strength=strength)
    several = labels.bincount()[labels] > 1
    for shrinkage in SHRINKAGES:
        lda = LinearDiscriminantAnalysis(solver="eigen", shrinkage=shrinkage)
        lda.fit(x[several].double().numpy(), labels[several].numpy())
        axes = torch.from_numpy(lda.scalings_[:, : len(lda.classes_) - 1]).float()
        yield f"LDA, {shrinkage}", lambda z, axes=axes: (z - x.mean(0)) @ axes  # type: ignore[misc]


def scores(x: Tensor, labels: Tensor, fit: Tensor, test: Tensor) -> dict[str, tuple[float, float]]:
    return {how: among_themselves(f(x[test]), labels[test]) for how, f in maps(x[fit], labels[fit])}


def main() -> None:
    torch.manual_seed(0)
    encoders = [*((model, -1) for model in TEXT_MODELS), ("MiniLM", 2)]
    for name, texts, labels in data_sets():
        for model, layer in encoders:
            x, cases = embed_texts(model, texts, layer=layer), splits(labels)
            title = f"{name}, {model}" + f", layer {layer + 1}" * (layer >= 0)
            columns = [scores(x, labels, *case) for case in cases.values()]
            header(f"{title}: neighbours, mAP", *cases)
            for how in columns[0]:
                row(how, *("{:.1f}, {:.1f}".format(*column[how]) for column in columns))


if __name__ == "__main__":
    main()
