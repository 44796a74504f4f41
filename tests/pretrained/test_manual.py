"""The manual's recipes, on real models."""

import json
from pathlib import Path

import pytest
import torch

from .. import manual
from ..processes import ROOT, python

RECIPES = ROOT / "docs" / "guides" / "hugging-face.md"


@pytest.mark.parametrize(
    "page", [page for page in manual.pages(models=True) if page != RECIPES], ids=lambda p: p.name
)
def test_snippets_run_and_print_what_the_page_shows(page):
    manual.check(page, models=True)


@pytest.fixture(scope="module")
def recipes(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(tmp_path_factory.mktemp("recipes"))
        yield manual.check(RECIPES, models=True)


@pytest.mark.parametrize("folder", ["language", "search"])
def test_scores_reach_the_checkpoints_as_plain_numbers(folder, recipes):
    state = json.loads(Path(folder, "checkpoint-4", "trainer_state.json").read_text())
    logged = [entry for entry in state["log_history"] if "eval_mean_cosine" in entry]
    assert [entry["step"] for entry in logged] == [2, 4]
    assert all(0 < e["eval_mean_cosine"] < 1 < e["eval_effective_dimension"] for e in logged)


def test_the_layers_acted(recipes):
    assert recipes["layer"].last_zeta > 0.01
    (attachment,) = recipes["encoder"][1]._forward_hooks.values()
    assert attachment.layer.last_zeta.isfinite()


def test_the_pair_loss_draws_pairs_together_and_keeps_others_apart(recipes):
    def cosines(model):
        a, b = (model.encode(list(recipes["pairs"][column])) for column in ("start", "whole"))
        return torch.from_numpy(a @ b.T)

    before = cosines(recipes["st"].SentenceTransformer("sentence-transformers/all-MiniLM-L6-v2"))
    after = cosines(recipes["tuned"])
    gaps = [x.diagonal().mean() - x.mean() for x in (before, after)]
    assert gaps[1] > gaps[0]


def test_the_whitened_encoder_loads_without_torchsphere(recipes):
    program = (
        "import sys; sys.modules['torchsphere'] = None;"
        "from sentence_transformers import SentenceTransformer;"
        "print(SentenceTransformer('whitened').encode('A sphere.').tolist())"
    )
    found = torch.tensor(json.loads(python("-c", program, cwd=Path.cwd())))
    plain = recipes["st"].SentenceTransformer(modules=[*recipes["encoder"]][:3])
    expected = recipes["whiten"](plain.encode("A sphere.", convert_to_tensor=True))
    torch.testing.assert_close(found, expected / expected.norm(), atol=1e-4, rtol=0)


def test_the_whitening_layer_survives_transformers(recipes):
    expected, loaded = recipes["dense"].linear.state_dict(), recipes["loaded"]
    built = recipes["Whitened"](loaded.config, recipes["whiten"])
    for model in (built, loaded):
        torch.testing.assert_close(model.whiten.state_dict(), expected)
        assert not model.whiten.weight.requires_grad
