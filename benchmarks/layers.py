"""Do the scores of isotropy rank a model's layers by their quality in search?"""

import torch
from scipy import stats

import torchsphere as ts
from benchmarks.measure import header, row
from benchmarks.pretrained import LAYERS
from benchmarks.whitening.tasks import TASKS

ROWS = 1000
# Each score, with the sign that makes more of it more isotropic:
SIGNS = {"zeta": -1, "mean_cosine": -1, "effective_dimension": 1, "isoscore": 1, "rankme": 1}


def main() -> None:
    header("search, model", "best layer", *SIGNS, "the last layer loses")
    for task, model in TASKS:
        qualities, documents = [], {}
        for layer in range(LAYERS[model]):
            search = task(model, layer)
            qualities.append(float(search.scores(search.queries, search.documents).mean()))
            documents[str(layer)] = search.documents[:ROWS].clone()
        quality, scores, cells = torch.tensor(qualities), ts.compare(documents).scores, []
        for name, sign in SIGNS.items():
            isotropy = sign * scores[name]
            correlation = stats.spearmanr(isotropy.numpy(), quality.numpy()).statistic
            cells.append(f"{correlation:+.2f}, {quality.max() - quality[isotropy.argmax()]:.1f}")
        last = f"{quality.max() - quality[-1]:.1f}"
        row(f"{search.name}, {model}", f"{quality.max():.1f}", *cells, last)


if __name__ == "__main__":
    main()
