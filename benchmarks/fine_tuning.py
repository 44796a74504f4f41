"""A linear head on pretrained embeddings, trained on Banking77's pairs of one intent."""

import functools
import warnings
from collections.abc import Callable

import torch
from torch import Tensor, nn
from torch.nn.functional import normalize

import torchsphere as ts
from benchmarks import pretrained
from benchmarks.ours import LEARNED, STUDENT, TUNED, final_readings, our_loss, trained_together
from benchmarks.rivals import info_nce, koleo
from benchmarks.tuning import Contest, Grid, Run, Scores, contest_parser

STEPS, BATCH, VALIDATION, NEIGHBOURS = 300, 256, 1000, 10
RECIPES = {  # the encoder, the number of its layer from 0, and the learning rate
    "MiniLM": ("MiniLM", -1, 1e-3),
    "e5-small": ("e5-small", -1, 1e-3),
    "MiniLM's third layer, slowly": ("MiniLM", 2, 2e-5),
}
UNTRAINED, WRONG_RADIUS = "untrained", "Student, default radius"
METHODS = (UNTRAINED, STUDENT, LEARNED, WRONG_RADIUS)
ADVISED = 1.0
SHOWN = {"10-NN accuracy": ".1f", "mAP": ".1f", "effective dimension": ".0f"}
GRIDS = {TUNED: Grid(ADVISED, 2), "KoLeo": Grid(1.0, 2), "InfoNCE": Grid(0.05, 2)}


@functools.cache
def embedded(recipe: str, split: str) -> tuple[Tensor, Tensor]:
    (texts, intents), (encoder, layer, _) = pretrained.banking77(split), RECIPES[recipe]
    return pretrained.embed_texts(encoder, texts, layer=layer), intents


def regularizer(run: Run, d: int) -> Callable[[Tensor], Tensor]:
    """For unit rows `(2, n, d)`."""
    if run.method == "InfoNCE":
        return lambda z: info_nce(z, run.setting)
    if run.method == "KoLeo":
        return lambda z: run.setting * koleo(z, unit=True)
    if run.method == WRONG_RADIUS:
        return our_loss(STUDENT, d, run.setting)
    return our_loss(run.method, d, run.setting, radius=None)


def pairs(intents: Tensor, batch: int = BATCH) -> Tensor:
    """`(2, batch)`: random rows, and for each one of the same intent."""
    first = torch.randint(len(intents), (batch,))
    order, counts = intents.argsort(), intents.bincount()
    start, count = (counts.cumsum(0) - counts)[intents[first]], counts[intents[first]]
    return torch.stack([first, order[start + (torch.rand(batch) * count).long()]])


def search(queries: Tensor, asked: Tensor, corpus: Tensor, intents: Tensor) -> tuple[float, float]:
    """By cosine, in percent: the accuracy of the neighbours' vote, and mean average precision."""
    ranked = intents[(normalize(queries) @ normalize(corpus).T).argsort(descending=True)]
    right = (ranked == asked[:, None]).float()
    precision = right.cumsum(1) / torch.arange(1, len(corpus) + 1)
    accuracy = (ranked[:, :NEIGHBOURS].mode().values == asked).float().mean()
    return 100 * float(accuracy), 100 * float(((precision * right).sum(1) / right.sum(1)).mean())


def among_themselves(z: Tensor, intents: Tensor) -> tuple[float, float]:
    """`search`, from every other row to the rest."""
    return search(z[0::2], intents[0::2], z[1::2], intents[1::2])


def train(run: Run) -> Scores:
    torch.set_num_threads(1)
    warnings.filterwarnings("ignore", category=ts.SymmetryWarning)  # one method is a mistake
    (x, intents), test = embedded(run.recipe, "train"), embedded(run.recipe, "test")
    validation, x, intents = (
        (x[:VALIDATION], intents[:VALIDATION]),
        x[VALIDATION:],
        intents[VALIDATION:],
    )
    torch.manual_seed(run.seed)
    head = nn.Linear(x.shape[1], x.shape[1])
    nn.init.eye_(head.weight), nn.init.zeros_(head.bias)
    loss = regularizer(run, x.shape[1])
    optimizer = torch.optim.AdamW(trained_together(head, loss), RECIPES[run.recipe][2])
    for _ in range(STEPS * (run.method != UNTRAINED)):
        z = normalize(head(x[pairs(intents)]), dim=-1)
        invariance = 0 if run.method == "InfoNCE" else (z[0] - z[1]).square().mean()
        optimizer.zero_grad()
        (invariance + loss(z)).backward()
        optimizer.step()

    with torch.no_grad():
        accuracy, precision = search(head(test[0]), test[1], head(x), intents)
        merit = sum(search(head(validation[0]), validation[1], head(x), intents))
        readings = final_readings(loss, normalize(head(test[0])))
    return readings | {"10-NN accuracy": accuracy, "mAP": precision, "merit": merit}


def main() -> None:
    args = contest_parser(__doc__, "fine_tuning", [*RECIPES], [*METHODS, *GRIDS]).parse_args()
    contest = Contest(args.log, train, GRIDS, SHOWN, ADVISED)
    contest.report(args.recipes, args.methods, args.processes)


if __name__ == "__main__":
    main()
