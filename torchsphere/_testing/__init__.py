"""The tests of symmetry. `engine` takes the steps, which the other files are named after."""

from . import methods as methods  # which lists them for `options`
