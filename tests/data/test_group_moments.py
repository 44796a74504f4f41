"""The sums between bundles give the U-statistics over rows of distinct groups."""

import pytest
import torch

from tests import reference
from torchsphere._base.seeds import Seeds
from torchsphere._data.bundles import Bundles
from torchsphere._data.group_moments import group_moments
from torchsphere._data.groups import labelled
from torchsphere._data.moments import scatter
from torchsphere._data.rows import Rows


@pytest.mark.parametrize("d", [5, 40])
@pytest.mark.parametrize("left_out", [None, 2])
@pytest.mark.parametrize("piece", [1, 5, 100])
def test_against_all_quadruples(d, left_out, piece, device, monkeypatch):
    monkeypatch.setattr("torchsphere._data.group_moments.chunk_size", lambda *_: piece)
    labels = torch.tensor([0, 1, 1, 2, 3, 3, 3, 4, 5, 5, 7, 0, 2, 2, 7, 7, 7, 1])  # none is 6
    x = (torch.randn(2, 8, d)[:, labels] + torch.randn(2, 18, d)) * torch.arange(d) + 100
    rows = Rows.of(x.to(device))
    whole, between = group_moments(rows, Bundles.in_turn(labels.numpy()))
    plain = scatter(rows.pieces, 18)
    torch.testing.assert_close(*(m.effective_dimension(18, 10**6) for m in (whole, plain)))
    kept = labels != (-1 if left_out is None else left_out)
    found, labels = between.scores(10**6, left_out).tolist(), labels[kept]
    for (cosine, dimension), one in zip(found, x[:, kept], strict=True):
        u = torch.nn.functional.normalize(one.double())
        assert cosine == pytest.approx(float((u @ u.T)[labels[:, None] != labels].mean()))
        assert dimension == pytest.approx(reference.effective_dimension_between(one, labels), 1e-4)


def test_no_group_is_turned_in_two_pieces(monkeypatch):
    monkeypatch.setattr("torchsphere._data.group_moments.chunk_size", lambda *_: 7)
    labels, seen = torch.randint(40, (300,)), []
    rows = labelled(Rows.of(labels[:, None].expand(-1, 3).double()), labels)

    def turn(x, numbers):
        found = x[0, :, 0].long()
        assert (found[:, None] == found).tolist() == (numbers[:, None] == numbers).tolist()
        seen.extend(found.unique().tolist())
        return x

    group_moments(rows, Bundles.dealt(rows.groups, Seeds.of(0)), turn)
    assert sorted(seen) == labels.unique().tolist()
