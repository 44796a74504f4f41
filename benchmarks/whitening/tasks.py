"""Three searches. Each has rows to fit a map on, which are neither queries nor documents."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from benchmarks.pretrained import (
    TEXT_MODELS,
    banking77,
    embed_images,
    embed_texts,
    fashion_mnist,
    wordnet,
)

ENTRIES, TOP = 4000, 10


class Search(NamedTuple):
    """A document is relevant to the queries that have its label."""

    name: str
    model: str
    fit: Tensor
    queries: Tensor
    documents: Tensor
    query_labels: Tensor
    document_labels: Tensor

    def scores(self, queries: Tensor, documents: Tensor) -> Tensor:
        """For each query, by cosine: MRR@10 if one document is relevant, else precision@10."""
        queries, documents = map(torch.nn.functional.normalize, (queries, documents))
        noise = torch.rand(len(documents), generator=torch.Generator().manual_seed(0))
        nearest = (queries @ documents.T + 1e-5 * noise).topk(TOP).indices  # codes tie often
        relevant = (self.document_labels[nearest] == self.query_labels[:, None]).double()
        if len(self.document_labels.unique()) < len(documents):
            return 100 * relevant.mean(1)
        return 100 * (relevant / torch.arange(1, TOP + 1)).sum(1)


def definitions(model: str, layer: int = -1) -> Search:
    """From an entry's words to its definition."""
    words, glosses = wordnet(2 * ENTRIES)
    queries, other_queries = embed_texts(model, words, layer=layer).split(ENTRIES)
    documents, other_documents = embed_texts(model, glosses, "passage", layer).split(ENTRIES)
    fit, labels = torch.cat([other_queries, other_documents]), torch.arange(ENTRIES)
    return Search("WordNet", model, fit, queries, documents, labels, labels)


def intents(model: str, layer: int = -1) -> Search:
    """From a customer's question to others with its intent."""
    (train, labels), (test, test_labels) = banking77("train"), banking77("test")
    documents, fit = embed_texts(model, train, layer=layer).tensor_split([5000])
    queries = embed_texts(model, test, layer=layer)
    return Search("Banking77", model, fit, queries, documents, test_labels, labels[:5000])


def garments(model: str, layer: int = -1) -> Search:
    """From an image to others of its class."""
    pixels, labels = (torch.tensor(x[-8000:]) for x in fashion_mnist())
    queries, documents, fit = embed_images(pixels / 255, layer).split([2000, 3000, 3000])
    return Search("Fashion-MNIST", model, fit, queries, documents, labels[:2000], labels[2000:5000])


TASKS = [
    *((task, model) for task in (definitions, intents) for model in TEXT_MODELS),
    (garments, "DINOv2"),
]


def searches() -> Iterator[Search]:
    """Each with its model's last layer."""
    return (task(model) for task, model in TASKS)
