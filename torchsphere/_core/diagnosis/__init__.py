"""What is wrong with rows that are not spherical, and by how much."""
