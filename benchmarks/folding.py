"""The effective and the local dimension of the two losses' outputs, for 8 known latents."""

import torchsphere as ts
from benchmarks.latents.training import train_and_embed
from benchmarks.measure import header, row
from benchmarks.ours import SPHERICAL, STUDENT
from benchmarks.tuning import Run


def main() -> None:
    header("trained with", "R²", "effective dimension", "local dimension", "if spherical")
    for name, method in (("DivergenceLoss", STUDENT), ("SphericalLoss", SPHERICAL)):
        scores, _, z = train_and_embed(Run("couplings, gaussian, d = 8", method, 1.0, 0))
        local = ts.local_dimension(z)
        dimensions = (float(ts.isotropy(z).effective_dimension), local.value, local.spherical)
        row(name, f"{scores['R²']:.2f}", *(f"{x:.1f}" for x in dimensions))


if __name__ == "__main__":
    main()
