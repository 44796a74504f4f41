import math

import pytest
import torch

import torchsphere as ts
from examples.magic import POINTS, load_magic
from examples.reproduce.jobs import Job, run
from examples.reproduce.laws import Point
from examples.reproduce.report import errors_apart, theirs

from ..reference import ERRORS, stretched

MIDDLING = [
    Point("2a", "origin", 100, 5, 0.3),
    Point("2b", "origin", 100, 5, 0.5),
    Point("3a", "origin", 180, 5, 0),
    Point("3c", "origin", 180, 5, 0),
    Point("3d", "origin", 60, 5, 0),
    Point("4a", "origin", 20, 16, 0),
    Point("4c", "origin", 84, 16, 0),
    Point("6b", "differences", 200, 2, 0),
    Point("table1", "origin", 50, 10, 0),
]


@pytest.mark.slow
@pytest.mark.parametrize("point", MIDDLING, ids=lambda point: point.example)
def test_the_papers_settings_give_the_papers_power(point):
    job = Job(point, "paper", 500, 500, 0)
    assert abs(errors_apart(job, run(job, None))) <= ERRORS


@pytest.mark.slow
def test_the_rotation_test_has_far_more_power():
    jobs = [Job(point, "rotation", 60, 99, 0) for point in MIDDLING]
    gain = sum(run(job, None) - theirs(job) for job in jobs) / len(jobs)
    assert gain >= 0.25 - ERRORS * math.sqrt(0.25 / (60 * len(jobs)))


@pytest.mark.parametrize(("label", "n"), [point[:2] for point in POINTS])
def test_defaults_have_full_power_on_magic(magic_path, label, n):
    found = ts.power(load_magic(magic_path)[label], n, center="differences", repetitions=500)
    assert found.rate >= 0.98


def test_a_spherical_sampler_gives_the_level():
    found = ts.power(
        lambda count, generator: torch.randn(count, 3, generator=generator),
        20,
        repetitions=2050,
        alpha=0.2,
        n_resamples=19,
        generator=0,
    )
    assert abs(found.rate - 0.2) <= ERRORS * found.standard_error
    assert float(found.standard_error) == pytest.approx(math.sqrt(0.2 * 0.8 / 2050), rel=0.1)


def test_subsamples_say_how_many_rows_are_needed():
    data = stretched(5000, 3, by=3).numpy()
    state = torch.get_rng_state()
    found, again = (ts.power(data, [10, 150, 200], repetitions=50, generator=0) for _ in range(2))
    assert torch.equal(found.rate, again.rate)
    assert torch.equal(state, torch.get_rng_state())
    assert found.rows_needed(0.9) == 150
    assert ts.power(data, 8, repetitions=50).rows_needed() is None
    assert "150" in repr(found)


@pytest.mark.parametrize(
    ("source", "n", "message"),
    [
        (torch.ones(10, 2), 11, "too few for subsamples"),
        (torch.ones(2, 10, 2), 5, "one data set"),
        (lambda count, generator: torch.ones(3, 2), 10, "must return shape"),
        (torch.ones(10, 2), 1, "at least 2"),
    ],
)
def test_bad_sources(source, n, message):
    with pytest.raises(ValueError, match=message):
        ts.power(source, n)


def test_gaussian_is_refused():
    with pytest.raises(TypeError, match="gaussian_test"):
        ts.power(torch.randn(50, 3), 20, gaussian=True)
