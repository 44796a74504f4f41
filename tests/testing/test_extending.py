"""Each recipe under "Adding to the test" in docs/contributing.md, followed as it is written."""

import pytest
import torch

import torchsphere as ts
from torchsphere._kernels import parts
from torchsphere._kernels.kernels import KERNELS, Kernel
from torchsphere._kernels.parts import Cause, Entry, Omnibus
from torchsphere._kernels.symmetries import SYMMETRIES, Symmetry
from torchsphere._testing.methods import METHODS, Swap
from torchsphere.metrics import StreamingSymmetryTest

from .. import functions
from ..compat.test_stored import STORED


def flower(n=400):
    angles = 2 * torch.pi / 5 * torch.randint(5, (n,)) + 0.3 * torch.randn(n)
    return torch.stack([angles.cos(), angles.sin()], 1)


@pytest.mark.parametrize(
    "options", [{}, {"method": "rotation", "n_resamples": 99}, {"groups": torch.arange(400) // 2}]
)
def test_a_part(monkeypatch, options):
    monkeypatch.setattr(parts, "TABLE", [*parts.TABLE, Entry(Cause("petals", "a flower"), 5)])
    result = ts.symmetry_test(flower(), **options)
    assert result.parts["petals"] > 4 > max(result.parts["offset"], result.parts["spread"])
    assert "a flower" in str(result)

    stream = StreamingSymmetryTest(4, fold_size=8, generator=0)
    stream.load_state_dict(torch.load(STORED / "stream2c.pt", weights_only=True))
    stream.update(functions.rows()[21:])
    assert [*stream.result().parts] == ["offset", "spread", "axes", "finer"]
    assert ts.symmetry_screen([flower()]).pvalue > 0


def test_a_part_that_the_screen_has_no_sums_for(monkeypatch):
    entry = Entry(Cause("petals", "a flower"), 5, belongs=Omnibus.SCREEN)
    monkeypatch.setattr(parts, "TABLE", [*parts.TABLE, entry])
    with pytest.raises(ValueError, match="takes the degrees 1 to 4"):
        ts.symmetry_screen([flower()])


def test_a_method(monkeypatch):
    class Cautious(Swap):
        name = "cautious"

        def test(self, inputs, route, advance):
            estimate, significance = super().test(inputs, route, advance)
            return estimate, significance._replace(pvalue=(2 * significance.pvalue).clamp(max=1))

    monkeypatch.setitem(METHODS, ("cautious", "rows"), Cautious())
    result = ts.symmetry_test(x := flower() + 1, method="cautious")
    assert (result.method, float(result.pvalue)) == ("cautious", 0.002)
    with pytest.warns(ts.SymmetryWarning, match="estimated"):
        assert ts.symmetry_test(x, method="cautious", center="mean").method == "cautious"
    with pytest.raises(ValueError, match="no test of groups"):
        ts.symmetry_test(x, method="cautious", groups=torch.arange(400) // 2)


def test_a_kernel(monkeypatch):
    class Cauchy(Kernel):
        def value(self, u):
            return 1 / (1 + 2 * u.clamp(min=0))

        def minus_one(self, u):
            return -2 * u.clamp(min=0) * self.value(u)

        def slope(self, u):
            return -2 * self.value(u) ** 2

    monkeypatch.setitem(KERNELS, "cauchy", Cauchy())
    x = flower(100).double()
    found, right = (
        ts.symmetry_test(x, kernel=k, generator=0) for k in ("cauchy", functions.cauchy)
    )
    torch.testing.assert_close(found.zeta, right.zeta)


def test_a_symmetry(monkeypatch):
    def mirror(x, generator):
        return x.flip(-1)

    monkeypatch.setitem(SYMMETRIES, "mirrored", Symmetry("mirrored", mirror, mirror, fixes=True))
    x = torch.randn(200, 2) * torch.tensor([3, 1])
    for groups in (None, torch.arange(200) // 2):
        assert ts.symmetry_test(x, symmetry="mirrored", groups=groups).pvalue == 0.001
