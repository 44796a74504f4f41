"""The differentiable estimates of ζ. They never read from the device."""
