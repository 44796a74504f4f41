"""The tests of symmetry and of N(0, I), and their power."""
