"""The differentiable estimates of ζ and the loss. They never read from the device."""
