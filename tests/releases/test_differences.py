"""The comparison of releases sees each kind of change."""

import warnings

import pytest
import torch

from .accepted import ACCEPTED, RELEASES, Accepted, AsIn, Between
from .differences import Difference, by_chance, differences
from .record import outcome_of

ONE = torch.ones(2)


def fails():
    raise ValueError


def warns():
    torch.ones(1).var()
    return ONE


@pytest.mark.parametrize(
    ("new", "kinds", "to_the_bit"),
    [
        (lambda: ONE, [], []),
        (lambda: ONE + 1e-6, [], ["value"]),
        (lambda: ONE + 1e-2, ["value"], ["value"]),
        (lambda: ONE * torch.nan, ["value"], ["value"]),
        (lambda: ONE[None], ["shape"], ["shape"]),
        (ONE.double, ["dtype"], ["dtype"]),
        (lambda: {"renamed": ONE}, ["lost key"], ["lost key"]),
        (fails, ["new error"], ["new error"]),
        (warns, ["new warning"], ["new warning"]),
    ],
)
def test_kinds(new, kinds, to_the_bit):
    outcomes = outcome_of(lambda: ONE), outcome_of(new)
    for identical, expected in ((False, kinds), (True, to_the_bit)):
        found = differences(*outcomes, values=True, identical=identical)
        assert [x.kind for x in found] == expected


def test_a_second_warning_of_a_category_is_seen():
    def saying(*texts):
        return outcome_of(lambda: any(warnings.warn(text, stacklevel=1) for text in texts))

    old = saying("few rows")
    assert not [*differences(old, saying("too few rows"), values=True)]
    (found,) = differences(old, saying("too few rows", "a dead encoder"), values=True)
    assert (found.kind, found.new) == ("new warning", "a dead encoder")


@pytest.mark.parametrize("pinned", [[2.0, 2.0], AsIn("other"), Between(1.9, 2.1)])
def test_a_line_accepts_its_own_release_field_and_value_only(pinned):
    def covers(field, new, release="r"):
        line, difference = Accepted("r", "c", "f", pinned, ""), Difference("value", field, new, ONE)
        return line.covers(release, "c", difference, {"other": {field: 2 * ONE}})

    assert covers("f", 2 * ONE)
    assert not covers("g", 2 * ONE)
    assert not covers("f", 2 * ONE, "other")
    assert not covers("f", 3 * ONE)
    assert not covers("f", torch.nan * ONE)


@pytest.mark.parametrize("line", ACCEPTED, ids=lambda line: f"{line.release}{line.field}")
def test_every_line_rejects_wrong_values(line):
    line, right = line._replace(case="c"), torch.linspace(0.1, 0.2, 99)
    outcomes = {release: {line.field: right} for release in RELEASES}
    wrong = [Difference("value", line.field, 0 * right + x) for x in (-5e3, torch.inf, torch.nan)]
    wrong += [Difference("new warning", line.field, "another"), Difference("new error", "", "any")]
    if line.field.endswith("pvalue"):
        wrong.append(Difference("value", line.field, 0 * right))
    assert line.release in RELEASES
    assert not any(line.covers(line.release, "c", difference, outcomes) for difference in wrong)


@pytest.mark.parametrize(("after", "allowed"), [(0.04, True), (0.13, False), (0.0, False)])
def test_the_least_pvalue_cannot_move_far(after, allowed):
    assert by_chance("pvalue", 0.01, after, {"n_resamples": 99}) == allowed


@pytest.mark.parametrize(("count", "differs"), [(39, False), (9999, True)])
def test_other_resamples_may_move_a_pvalue_by_its_standard_error(count, differs):
    def tested(pvalue, shift):
        null = torch.randn(count, generator=torch.manual_seed(int(100 * pvalue))) + shift
        return {"pvalue": torch.tensor(pvalue), "null_distribution": null, "n_resamples": count}

    outcomes = outcome_of(lambda: tested(0.2, 0)), outcome_of(lambda: tested(0.3, 0.3))
    assert len([*differences(*outcomes, values=True)]) == 2 * differs
    assert len([*differences(*outcomes, values=True, identical=True)]) == 2
