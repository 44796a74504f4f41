"""The releases, and the differences from them that are meant. Any other difference fails."""

RELEASES = ("81dd6a0", "dc3112a", "d77d161")

# A regular expression for the start of "release: case: kind: details", and the reason. When a
# release is added above, drop the lines for the one before it that are not about an error.
ACCEPTED = {}
