"""An autoencoder whose codes are trained toward N(0, I): how real do its samples look?

The score is the Fréchet distance between real images and those decoded from N(0, I), in the
features of a small classifier. Every run is saved as it ends, so an interrupted benchmark resumes.
"""

import functools
import itertools
from collections.abc import Callable
from pathlib import Path

import torch
from torch import Tensor, nn

from benchmarks.ours import OURS, TUNED, final_readings, our_loss, trained_together
from benchmarks.rivals import QuickSIGReg, inverse_multiquadric_mmd, koleo
from benchmarks.self_supervised.data import SIDE, add_fashion_option, load
from benchmarks.tuning import Contest, Grid, Run, Scores, contest_parser, our_grid

RECIPES = {f"d = {d}": d for d in (8, 32)}
ADVISED = 0.1
GRIDS = {
    TUNED: our_grid(ADVISED),
    "KoLeo": Grid(0.03, 3),
    "MMD": Grid(0.3, 3),
    "SIGReg": Grid(0.001, 3),
}
NOTHING, FITTED = "no regularizer", "no regularizer, a fitted Gaussian"
STEPS, BATCH, LEARNING_RATE, SAMPLES = 1200, 200, 2e-3, 10_000


def perceptron(*widths: int) -> nn.Sequential:
    layers = [(nn.Linear(*pair), nn.ReLU()) for pair in itertools.pairwise(widths)]
    return nn.Sequential(*[*itertools.chain(*layers)][:-1])


def descend(parameters: list[nn.Parameter], n: int, loss_of: Callable[[Tensor], Tensor]) -> None:
    """Train on random batches of n rows. `loss_of` takes their indices."""
    optimizer = torch.optim.AdamW(parameters, LEARNING_RATE, fused=True)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, STEPS)
    for _ in range(STEPS):
        optimizer.zero_grad()
        loss_of(torch.randint(n, (BATCH,))).backward()
        optimizer.step()
        schedule.step()


@functools.cache
def judge(fashion: Path) -> nn.Module:
    """The last hidden layer of a classifier, which is the same for every run."""
    torch.manual_seed(0)
    images, labels = load("Fashion-MNIST", fashion).train
    classifier = nn.Sequential(nn.Flatten(), *perceptron(SIDE**2, 256, 64, 10))
    descend(
        [*classifier.parameters()],
        len(images),
        lambda rows: nn.functional.cross_entropy(classifier(images[rows]), labels[rows]),
    )
    return classifier[:-1]


def frechet_distance(a: Tensor, b: Tensor) -> float:
    """Between the Gaussians with the means and covariances of these rows."""
    first, second = a.double().T.cov(), b.double().T.cov()
    roots = torch.linalg.eigvals(first @ second).real.clamp(min=0).sqrt()
    offset = (a.mean(0) - b.mean(0)).square().sum()
    return float(offset + first.trace() + second.trace() - 2 * roots.sum())


def regularizer(run: Run, d: int) -> Callable[[Tensor], Tensor]:
    if run.method in OURS:
        return our_loss(run.method, d, run.setting)
    if run.method in (NOTHING, FITTED):
        return lambda z: z.new_zeros(())
    rivals: dict[str, Callable[[Tensor], Tensor]] = {
        "KoLeo": koleo,
        "MMD": inverse_multiquadric_mmd,
        "SIGReg": QuickSIGReg(256),
    }
    return lambda z: run.setting * rivals[run.method](z)


def train(fashion: Path, run: Run) -> Scores:
    torch.set_num_threads(1)
    features, data, d = judge(fashion), load("Fashion-MNIST", fashion), RECIPES[run.recipe]
    torch.manual_seed(run.seed)
    encoder = nn.Sequential(nn.Flatten(), perceptron(SIDE**2, 256, 128, d))
    decoder = nn.Sequential(perceptron(d, 128, 256, SIDE**2), nn.Sigmoid())
    model, loss = nn.Sequential(encoder, decoder), regularizer(run, d)

    def loss_of(rows: Tensor) -> Tensor:
        x = data.train.images[rows].flatten(1)
        z = encoder(x)
        return nn.functional.mse_loss(decoder(z), x) + loss(z)

    descend(trained_together(model, loss), len(data.train.images), loss_of)
    with torch.no_grad():
        z = torch.randn(SAMPLES, d)
        if run.method == FITTED:
            codes = encoder(data.train.images).double()
            z = (codes.mean(0) + z.double() @ torch.linalg.cholesky(codes.T.cov()).T).float()
        sampled, test = features(decoder(z)), data.test.images.flatten(1)
        return final_readings(loss, encoder(test)) | {
            "merit": -frechet_distance(sampled, features(data.validation.images)),
            "Fréchet distance": frechet_distance(sampled, features(test)),
            "squared error": float(nn.functional.mse_loss(model(test), test)),
        }


def main() -> None:
    methods = [*dict.fromkeys([NOTHING, FITTED, *OURS, *GRIDS])]
    parser = contest_parser(__doc__, "autoencoder", [*RECIPES], methods)
    add_fashion_option(parser)
    args = parser.parse_args()
    shown = {"Fréchet distance": ".1f", "squared error": ".4f", "variance": ".2f"}
    contest = Contest(args.log, functools.partial(train, args.fashion), GRIDS, shown, ADVISED)
    contest.report(args.recipes, args.methods, args.processes)


if __name__ == "__main__":
    main()
