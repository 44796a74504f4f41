"""ζ as a function, as a module with a learnable bandwidth, and for a Gaussian distribution."""
