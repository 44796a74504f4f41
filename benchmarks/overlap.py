"""What `knn_overlap` reads for sound and broken exports and for one-bit codes, and its speed."""

import copy
from collections.abc import Iterator
from typing import Any

import torch
from scipy import stats
from torch import Tensor

import torchsphere as ts
from benchmarks.measure import Task, header, peak_mib, row, run_parts, seconds
from benchmarks.pretrained import MOST_TOKENS, TEXT_MODELS, cached, wordnet
from benchmarks.whitening.tasks import Search, definitions, searches
from torchsphere._base.warning import silence
from torchsphere._data.rows import Rows
from torchsphere._diagnosing.gate import failures

ENTRIES = 2000
FAULTS = (
    "bfloat16 weights",
    "int8 weights",
    "4-bit weights",
    "padding pooled in",
    "the first token for the mean",
    "cut to 8 tokens",
    "another model's tokenizer",
)


def with_rounded_weights(network: Any, fault: str) -> Any:
    """Each linear layer's weights in fewer bits, with one scale for the whole matrix."""
    network = copy.deepcopy(network)
    for weight in (x.weight for x in network.modules() if isinstance(x, torch.nn.Linear)):
        if fault.startswith("bfloat16"):
            weight.copy_(weight.bfloat16())
        else:
            step = weight.abs().max() / (127 if fault.startswith("int8") else 7)
            weight.copy_((weight / step).round() * step)
    return network


def embed_with(fault: str, texts: list[str]) -> Tensor:
    """MiniLM's embeddings, from an export with this fault."""

    def compute() -> Tensor:
        from transformers import AutoModel, AutoTokenizer

        name = TEXT_MODELS["MiniLM"]
        network, rows = AutoModel.from_pretrained(name), []
        network = with_rounded_weights(network, fault) if "weights" in fault else network
        other = "google-bert/bert-base-cased" if "tokenizer" in fault else name
        tokenizer, most = AutoTokenizer.from_pretrained(other), 8 if "cut" in fault else MOST_TOKENS
        for start in range(0, len(texts), 32):
            options = {"padding": True, "truncation": True, "max_length": most}
            batch = tokenizer(texts[start : start + 32], return_tensors="pt", **options)
            mask = None if "padding" in fault else batch["attention_mask"]
            pool = "first" if "first" in fault else "mean"
            rows.append(ts.as_rows(network(**batch)[0], "ntd", mask=mask, pool=pool))
        return torch.nn.functional.normalize(torch.cat(rows))

    return cached("export", "\n".join([fault, *texts]).encode(), compute)


def candidates(search: Search) -> Iterator[tuple[str, Tensor]]:
    """Each gives the queries and the documents, `(2, n, d)`."""
    x = torch.stack([search.queries, search.documents])
    noise = torch.nn.functional.normalize(torch.randn_like(x), dim=-1)
    yield "the original", x
    yield "a rotation", x @ torch.linalg.qr(torch.randn(x.shape[-1], x.shape[-1])).Q
    yield "stored in bfloat16", x.bfloat16().float()
    for fault in FAULTS:
        yield fault, torch.stack([embed_with(fault, texts) for texts in wordnet(ENTRIES)])
    yield "noise as long as the rows", x + noise
    yield "documents shuffled", torch.stack([x[0], x[1, torch.randperm(ENTRIES)]])
    yield "pure noise", noise
    yield "whitened at 0.25", ts.whitening(search.fit, strength=0.25, basis="original")(x)
    other = definitions("e5-small")
    yield "e5-small, another model", torch.stack([other.queries, other.documents])[:, :ENTRIES]


def exports() -> None:
    search, labels = definitions("MiniLM"), torch.arange(ENTRIES)
    search = search._replace(
        queries=search.queries[:ENTRIES],
        documents=search.documents[:ENTRIES],
        query_labels=labels,
        document_labels=labels,
    )
    header("MiniLM on WordNet", "MRR@10", "overlap", "row cosine", "--fail-if-worse")
    for name, (queries, documents) in candidates(search):
        overlap = ts.knn_overlap(search.documents, documents)
        with silence():
            pair = ts.compare({"original": search.documents, "candidate": documents})
        worse = failures(pair, [Rows.of(search.documents), Rows.of(documents)], 0.02, 0)
        quality = f"{search.scores(queries, documents).mean():.1f}"
        cosine = f"{overlap.row_cosine:z.4f}"
        row(name, quality, f"{overlap.value:.3f}", cosine, "fails" if worse else "passes")


def one_bit() -> None:
    """Each map's codes against its own floats, and the share of their score that they keep."""
    header("overlap, share kept", "as they are", "centered", "0.25, original", "1, original")
    points = []
    for search in searches():
        maps = [ts.whitening(search.fit, strength=s, basis="original") for s in (0, 0.25, 1)]
        for transform in (torch.nn.Identity(), *maps):
            queries, documents = transform(search.queries), transform(search.documents)
            bits = search.scores(queries.sign(), documents.sign()).mean()
            kept = float(bits / search.scores(queries, documents).mean())
            points.append((ts.knn_overlap(documents, documents.sign()).value, kept))
        row(f"{search.name}, {search.model}", *(f"{a:.2f}, {b:.2f}" for a, b in points[-4:]))
    table = torch.tensor(points).view(-1, 4, 2).numpy()
    overall = stats.spearmanr(*table.reshape(-1, 2).T).statistic
    within = [f"{stats.spearmanr(*of_search.T).statistic:.1f}" for of_search in table]
    print(f"\nRank correlation: {overall:.2f} over all, and {', '.join(within)} within a search.")


def search_task(n: int) -> Task:
    a, overlap = torch.randn(n, 384), ts.knn_overlap
    b = a + torch.randn_like(a)
    return lambda: overlap(a, b)


def speed() -> None:
    header("rows × 384", "seconds", "over the bare products", "peak MiB beyond the data")
    for n in (25_000, 100_000):
        x = torch.randn(n, 384)

        def products(x: Tensor = x) -> None:
            for piece in x.split(4096) * 2:
                x[:2000] @ piece.T

        ours, bare = seconds({"ours": search_task(n), "bare": products}, 3).values()
        row(f"{n:,}", f"{ours:.1f}", f"{ours / bare:.2f}", f"{peak_mib(search_task, n):.0f}")


if __name__ == "__main__":
    run_parts(__doc__, exports, one_bit, speed)
