"""The one private name of transformers that the package uses. It never imports transformers."""

# How `from_pretrained` and `post_init` mark the modules and tensors that have their values. It
# keeps a whitening layer from being initialised anew, and tells a loaded scalar from raw memory.
# If it is renamed, call `reset_parameters()` after loading, as with transformers 4.
INITIALISED = "_is_hf_initialized"
