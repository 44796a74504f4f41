"""The releases, and the differences from them that are meant. Any other difference fails."""

RELEASES = ("81dd6a0", "dc3112a", "d77d161")

# A regular expression for the start of "release: case: kind: details", and the reason. When a
# release is added above, drop the lines for the one before it that are not about an error.
ACCEPTED = {
    r"d77d161: SphericalLoss.* / mixed units: new warning: SphericalLoss holds all norms equal": (
        "the same value, with a warning that equal norms do harm in four dimensions"
    ),
    r"d77d161: .* / timestamps: value: \S*exact": "corrected result: distinct rows are no copies",
    r"d77d161: whitening.* / (mixed units|timestamps): value": "corrected result: unit variances",
    r"d77d161: the warning's module: value": "corrected result: a plain string",
    r"d77d161: Trainer .* / a last batch of one: value": "corrected result: last_zeta is not NaN",
    r"d77d161: Trainer with warm-up / compiled: value": "corrected result: the schedule applies",
    r"d77d161: .* one clear and one spherical data set: value": (
        "more powerful: a data set keeps the verdict of its own first look"
    ),
    r"d77d161: isotropy / .* with a zero row: value: \.spherical": (
        "quicker: other random draws for the spherical reference"
    ),
}
