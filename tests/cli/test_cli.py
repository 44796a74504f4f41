import io
import json
import sys
import xml.etree.ElementTree

import numpy as np
import pytest
import torch

import torchsphere as ts
from torchsphere._base import progress
from torchsphere._cli.main import main

from ..processes import python
from ..reference import stretched


@pytest.fixture
def x():
    return stretched(150, 3, by=3)


@pytest.fixture
def file(x, tmp_path):
    np.save(tmp_path / "x.npy", x.numpy())
    return tmp_path / "x.npy"


@pytest.fixture
def run(capsys):
    def run(*arguments):
        try:
            status = main(["test", *map(str, arguments)])
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    return run


@pytest.mark.parametrize(
    ("flags", "options"),
    [
        ([], {}),
        (["--statistic", "zeta"], {"statistic": "zeta"}),
        (["--center", "-1,0,2"], {"center": [-1.0, 0, 2]}),
        (
            ["--center", "differences", "--block-size", 32],
            {"center": "differences", "block_size": 32},
        ),
        (["--method", "rotation", "--resamples", 39], {"method": "rotation", "n_resamples": 39}),
        (["--bandwidth", "1,2", "--kernel", "laplace"], {"bandwidth": [1, 2], "kernel": "laplace"}),
        (["--symmetry", "central"], {"symmetry": "central"}),
    ],
)
def test_json_is_the_result_of_the_library(run, x, file, flags, options):
    status, out, err = run(file, "--seed", 3, "--json", *flags)
    found, expected = json.loads(out), ts.symmetry_test(x.double(), generator=3, **options)
    assert (status, err, found["n"], found["d"]) == (0, "", 150, 3)
    for name in ("pvalue", "statistic", "zeta", "zscore", "bandwidth"):
        assert found[name] == getattr(expected, name).tolist()
    assert found["parts"] == {name: float(z) for name, z in expected.parts.items()}
    assert found["causes"] == [name for name, clear in expected.causes().items() if clear]


def test_verdicts_in_words(run, file):
    assert "about the origin is rejected" in run(file)[1]
    assert "is not rejected at alpha 0.0001" in run(file, "--alpha", 1e-4)[1]


def test_the_reported_seed_repeats_the_run(run, file):
    first = run(file, "--json")[1]
    assert run(file, "--json", "--seed", json.loads(first)["seed"])[1] == first


def test_storage_does_not_change_the_result(run, x, file, tmp_path):
    labelled = "".join(",".join(map(repr, row)) + ",g\n" for row in x.tolist())
    (tmp_path / "x.csv").write_text(labelled)
    shards = [tmp_path / f"{i}.npy" for i in range(3)]
    for path, shard in zip(shards, x.split(60), strict=True):
        np.save(path, shard.numpy())
    flags = ["--seed", 0, "--json", "--block-size", 50]
    status, out, err = run(tmp_path / "x.csv", *flags)
    assert (status, out) == run(file, *flags)[:2] == run(*shards, *flags)[:2]
    assert "left out column 4: labels" in err


def test_explain_and_plot(run, file, tmp_path):
    status, out, _ = run(file, "--explain", "--plot", tmp_path / "out.png")
    assert status == 0
    assert "stretched along" in out
    assert (tmp_path / "out.png").read_bytes().startswith(b"\x89PNG")


def test_a_thinned_explanation_names_rows_of_the_file(run, tmp_path, monkeypatch):
    monkeypatch.setattr("torchsphere._cli.testing._CLOSER_LOOK_ROWS", 300)
    x = torch.randn(1000, 8)
    x[800:] = 0.1 * x[800:] + 1
    np.save(tmp_path / "x.npy", x.numpy())
    _, out, err = run(tmp_path / "x.npy", "--explain", "--json", "--seed", 0)
    assert min(json.loads(out)["explanation"]["top_rows"]) >= 800
    assert "300 random rows" in err


def test_the_whole_loop_runs_from_the_command_line(run, tmp_path):
    x = torch.randn(400, 6) @ torch.randn(6, 6) + 3
    np.save(file := tmp_path / "x.npy", x.numpy())
    flags = ["--symmetry", "elliptical", "--center", "median", "--resamples", 39, "--seed", 0]
    outputs = ["--explain", "--plot", tmp_path / "x.png", "--whitening", tmp_path / "w.pt"]
    status, out, _ = run(file, *flags, *outputs, "--drop", 1, "--json")
    found, scores = json.loads(out), ts.isotropy(x)
    assert (status, found["method"], found["exact"], found["rank"]) == (0, "rotation", False, 6)
    assert found["isotropy"]["rankme"] == pytest.approx(float(scores.rankme))
    assert found["isotropy"]["spherical"]["isoscore"] > 0.9
    assert "Whitening" in " ".join(found["explanation"]["findings"])
    layer = torch.nn.Linear(6, 5)
    layer.load_state_dict(torch.load(tmp_path / "w.pt"))
    torch.testing.assert_close(layer(x), ts.whitening(x, drop=1)(x), atol=1e-3, rtol=0)
    assert "name a new file" in run(file, *outputs)[2]
    assert "effective dimension" in run(file)[1]
    np.save(file, (x - x.mean(0)).numpy())
    assert "has --center median" in run(file)[2]


def test_partial_whitening(run, x, file, tmp_path):
    flags = ["--strength", 0.25, "--basis", "original"]
    assert run(file, "--whitening", tmp_path / "w.pt", *flags)[0] == 0
    expected = ts.whitening(x.double(), strength=0.25, basis="original").state_dict()
    torch.testing.assert_close(torch.load(tmp_path / "w.pt"), expected)
    assert "--strength applies to" in run(file, *flags)[2]


def test_warnings_are_one_line(run, file):
    status, _, err = run(file, "--center", "mean", "--statistic", "zeta")
    assert status == 0
    assert err.startswith("torchsphere: warning: --center mean")
    assert err.count("\n") == 1


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["absent.npy"], "absent.npy: No such file"),
        (["nan.npy"], "nan.npy has NaN in row 7"),
        (["x.npy", "nan.npy"], "nan.npy has NaN in row 7"),
        (["flat.npy"], "shape (n, d)"),
        (["one.csv"], "at least 2 rows"),
        (["narrow.csv"], "d = 1"),
        (["x.npy", "--center", "middle"], "'differences'"),
        (["x.npy", "--center", "1,2"], "length d = 3"),
        (["x.npy", "--method", "x"], "'swap', 'rotation'"),
        (["x.npy", "--seed", "x"], "invalid int"),
        (["x.npy", "--alpha", "5"], "between 0 and 1"),
        (["x.npy", "--key", "z"], "has none"),
        (["x.npy", "--plot", "out.doc"], ".png"),
        (["x.npy", "--plot", "absent/out.png"], "no folder"),
    ],
)
def test_bad_input_gets_status_2_and_one_line(run, x, file, monkeypatch, arguments, message):
    monkeypatch.chdir(file.parent)
    x[7, 1] = torch.nan
    np.save("nan.npy", x.numpy())
    np.save("flat.npy", x[0].numpy())
    file.with_name("one.csv").write_text("a,b\n1.5,2.5\n")
    file.with_name("narrow.csv").write_text("a,b\n1.5,u\n2.5,v\n")
    status, out, err = run(*arguments)
    assert (status, out, err.count("\n")) == (2, "", 1)
    assert message in err


@pytest.mark.parametrize("terminal", [True, False])
def test_progress_shows_on_a_terminal_only(file, monkeypatch, terminal):
    stream, bar = io.StringIO(), progress.tqdm
    stream.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setattr(progress, "tqdm", lambda **k: bar(**k | {"delay": 0, "mininterval": 0}))
    main(["test", str(file)])
    assert ("testing 100%" in stream.getvalue()) == terminal


def test_help_and_version_import_nothing_heavy():
    assert python("-m", "torchsphere", "--version") == f"torchsphere {ts.__version__}\n"
    program = (
        "import atexit, sys; from torchsphere._cli.main import main;"
        "atexit.register(lambda: print({'torch', 'numpy'} & set(sys.modules)));"
        "main(['test', '--help'])"
    )
    assert python("-c", program).endswith("set()\n")


def test_advice_is_given_as_flags(tmp_path, capsys):
    x = torch.randn(200, 6)
    np.save(path := tmp_path / "center=1.npy", (x - x.mean(0)) / x.std(0))
    main(["test", str(path)])
    out, err = capsys.readouterr()
    assert "use --symmetry elliptical --center median." in out
    assert "has --symmetry elliptical --center median" in err
    assert main(["test", str(tmp_path / "center=1" / "x.npy")]) == 2
    assert "center=1/x.npy" in capsys.readouterr().err


@pytest.mark.parametrize("name", ["bandwidth=2.npy", "a  {b} center='mean'.npy"])
def test_an_error_names_a_file_as_it_was_typed(name, capsys):
    assert main(["test", name]) == 2
    assert f"error: {name}: " in capsys.readouterr().err


def test_a_file_s_name_is_only_text(tmp_path, capsys):
    x, names = torch.randn(40, 4), ["a.npy", "$_$.npy", "\x1b[31m.npy"]
    for i, name in enumerate(names):
        np.save(tmp_path / name, x * (torch.arange(40) >= i)[:, None])
    flags = ["--fail-if-worse", "--min-overlap", "1", "--plot", str(tmp_path / "a.svg")]
    assert main(["compare", *(str(tmp_path / name) for name in names), *flags]) == 1
    said = "".join(capsys.readouterr())
    assert "\x1b" not in said
    assert r"\x1b[31m.npy has more zero rows" in said
    assert xml.etree.ElementTree.parse(tmp_path / "a.svg")


@pytest.mark.parametrize("totals", [False, True])
def test_a_last_row_of_totals_gets_a_warning(totals, tmp_path, capsys):
    x = torch.randn(40, 3).double()
    rows = torch.cat([x, x.sum(0, keepdim=True) if totals else x[:1] + 1])
    np.savetxt(tmp_path / "x.csv", rows, "%.2f", ",")
    assert main(["test", str(tmp_path / "x.csv")]) == 0
    assert ("row of totals" in capsys.readouterr().err) == totals


@pytest.mark.parametrize("manifest", ["manifest.json", "manifest.txt", "index.json"])
@pytest.mark.parametrize("shard", ["{}.ckpt", "part={}/rows.ckpt"])
def test_checkpoints_beside_a_manifest_are_the_shards(manifest, shard, tmp_path, capsys):
    (tmp_path / manifest).write_text('{"model": "small"}')
    for path in (tmp_path / shard.format(i) for i in range(2)):
        path.parent.mkdir(exist_ok=True)
        torch.save(torch.randn(30, 5), path)
    assert main(["test", str(tmp_path), "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["n"] == 60
