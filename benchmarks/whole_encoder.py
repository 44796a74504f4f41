"""All of MiniLM, trained on Banking77's pairs of one intent, at two batch sizes.

Settings are chosen on held-out training questions. In the test, half of the test questions search
the other half.
"""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import mse_loss, normalize
from transformers import AutoModel, AutoTokenizer

from benchmarks import pretrained
from benchmarks.fine_tuning import SHOWN, UNTRAINED, among_themselves, pairs, regularizer
from benchmarks.ours import STUDENT, TUNED, final_readings
from benchmarks.tuning import Contest, Grid, Run, Scores, contest_parser

STEPS, LEARNING_RATE, VALIDATION, ADVISED = 80, 3e-5, 1500, 2.0
RECIPES = {f"batches of {batch}": batch for batch in (16, 64)}
GRIDS = {TUNED: Grid(ADVISED, 2), "KoLeo": Grid(1.0, 2), "InfoNCE": Grid(0.05, 2)}
_TEXTS_AT_ONCE = 16


def embed(model: Any, tokenizer: Any, texts: Sequence[str]) -> Tensor:
    """Unit-norm means over the tokens. Texts of like length go together, so little is padding."""
    tokens = tokenizer(list(texts), truncation=True, max_length=pretrained.MOST_TOKENS)["input_ids"]
    order, sums = torch.tensor([*map(len, tokens)]).argsort(), []
    for index in order.split(_TEXTS_AT_ONCE):
        batch = tokenizer.pad({"input_ids": [tokens[i] for i in index]}, return_tensors="pt")
        hidden = model(**batch).last_hidden_state
        sums.append((hidden * batch["attention_mask"][..., None]).sum(1))
    return normalize(torch.cat(sums)[order.argsort()])


def objective(run: Run, d: int) -> Callable[[Tensor], Tensor]:
    """The whole loss, for unit rows `(2, n, d)`."""
    term = regularizer(run, d)
    return term if run.method == "InfoNCE" else lambda z: mse_loss(z[0], z[1]) + term(z)


def train(run: Run) -> Scores:
    torch.set_num_threads(1)
    name = pretrained.TEXT_MODELS["MiniLM"]
    model, tokenizer = AutoModel.from_pretrained(name), AutoTokenizer.from_pretrained(name)
    (texts, intents), test = pretrained.banking77("train"), pretrained.banking77("test")
    torch.manual_seed(run.seed)
    batches = [VALIDATION + pairs(intents[VALIDATION:], RECIPES[run.recipe]) for _ in range(STEPS)]
    loss = objective(run, model.config.hidden_size)
    optimizer = torch.optim.AdamW(model.train().parameters(), LEARNING_RATE, fused=True)
    for index in batches if run.method != UNTRAINED else ():
        z = embed(model, tokenizer, [texts[i] for i in index.flatten()])
        optimizer.zero_grad()
        loss(z.unflatten(0, (2, -1))).backward()
        optimizer.step()

    with torch.no_grad():
        held_out = embed(model.eval(), tokenizer, texts[:VALIDATION])
        z = embed(model, tokenizer, test[0])
    accuracy, precision = among_themselves(z, test[1])
    merit = sum(among_themselves(held_out, intents[:VALIDATION]))
    return final_readings(loss, z) | {"10-NN accuracy": accuracy, "mAP": precision, "merit": merit}


def main() -> None:
    parser = contest_parser(__doc__, "whole_encoder", [*RECIPES], [UNTRAINED, STUDENT, *GRIDS])
    args = parser.parse_args()
    contest = Contest(args.log, train, GRIDS, SHOWN, ADVISED, seeds=(0, 1))
    contest.report(args.recipes, args.methods, args.processes)


if __name__ == "__main__":
    main()
