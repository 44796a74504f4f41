"""A linear head on pretrained embeddings, trained on Banking77's pairs of one intent."""

import functools
import warnings
from collections.abc import Callable

import torch
from torch import Tensor, nn
from torch.nn.functional import normalize

import torchsphere as ts
from benchmarks import pretrained
from benchmarks.ours import trained_together
from benchmarks.rivals import info_nce
from benchmarks.tuning import Contest, Run, Scores, contest_parser

STEPS, BATCH, LEARNING_RATE, VALIDATION, NEIGHBOURS = 300, 256, 1e-3, 1000, 10
ENCODERS = ("MiniLM", "e5-small")
UNTRAINED, AS_THEY_COME = "untrained", "outputs as they come, default radius"
OURS: dict[str, Callable[[], nn.Module]] = {
    AS_THEY_COME: ts.DivergenceLoss,
    "unit rows, default radius": ts.DivergenceLoss,
    "unit rows, radius=None": lambda: ts.DivergenceLoss(radius=None),
    "unit rows, radius=None, learnable": lambda: ts.DivergenceLoss(radius=None, learnable=True),
}
GRIDS = {"InfoNCE": (0.05, 2)}


@functools.cache
def embedded(encoder: str, split: str) -> tuple[Tensor, Tensor]:
    texts, intents = pretrained.banking77(split)
    return pretrained.embed_texts(encoder, texts), intents


def pairs(intents: Tensor) -> Tensor:
    """`(2, BATCH)`: random rows, and for each one of the same intent."""
    first = torch.randint(len(intents), (BATCH,))
    order, counts = intents.argsort(), intents.bincount()
    start, count = (counts.cumsum(0) - counts)[intents[first]], counts[intents[first]]
    return torch.stack([first, order[start + (torch.rand(BATCH) * count).long()]])


def search(queries: Tensor, asked: Tensor, corpus: Tensor, intents: Tensor) -> tuple[float, float]:
    """By cosine, in percent: the accuracy of the neighbours' vote, and mean average precision."""
    ranked = intents[(normalize(queries) @ normalize(corpus).T).argsort(descending=True)]
    right = (ranked == asked[:, None]).float()
    precision = right.cumsum(1) / torch.arange(1, len(corpus) + 1)
    accuracy = (ranked[:, :NEIGHBOURS].mode().values == asked).float().mean()
    return 100 * float(accuracy), 100 * float(((precision * right).sum(1) / right.sum(1)).mean())


def train(run: Run) -> Scores:
    torch.set_num_threads(1)
    warnings.filterwarnings("ignore", category=ts.SymmetryWarning)  # two methods are mistakes
    (x, intents), test = embedded(run.recipe, "train"), embedded(run.recipe, "test")
    validation, x, intents = (
        (x[:VALIDATION], intents[:VALIDATION]),
        x[VALIDATION:],
        intents[VALIDATION:],
    )
    torch.manual_seed(run.seed)
    head = nn.Linear(x.shape[1], x.shape[1])
    nn.init.eye_(head.weight), nn.init.zeros_(head.bias)
    loss = OURS[run.method]() if run.method in OURS else None
    optimizer = torch.optim.AdamW(trained_together(head, loss), LEARNING_RATE)
    for _ in range(STEPS * (run.method != UNTRAINED)):
        z = head(x[pairs(intents)])
        z = z if run.method == AS_THEY_COME else normalize(z, dim=-1)
        optimizer.zero_grad()
        total = (z[0] - z[1]).square().mean() + loss(z) if loss else info_nce(z, run.setting)
        total.backward()
        optimizer.step()
    with torch.no_grad():
        accuracy, precision = search(head(test[0]), test[1], head(x), intents)
        merit = sum(search(head(validation[0]), validation[1], head(x), intents))
    return {"10-NN accuracy": accuracy, "mAP": precision, "merit": merit}


def main() -> None:
    args = contest_parser(__doc__, "fine_tuning", ENCODERS, [UNTRAINED, *OURS, *GRIDS]).parse_args()
    contest = Contest(args.log, train, GRIDS, {"10-NN accuracy": ".1f", "mAP": ".1f"})
    contest.report(args.recipes, args.methods, args.processes)


if __name__ == "__main__":
    main()
