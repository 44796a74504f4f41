"""The tests of symmetry. `engine` takes the steps, which the other files are named after."""
