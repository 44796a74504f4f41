"""The private names of transformers that the package uses. It never imports transformers."""

# How `from_pretrained` and `post_init` mark the modules and tensors that have their values. It
# keeps a whitening layer from being initialised anew, and tells a loaded scalar from raw memory.
# If it is renamed, call `reset_parameters()` after loading, as with transformers 4.
INITIALISED = "_is_hf_initialized"


def captures_outputs(hook: object) -> bool:
    """Whether a forward hook is one of those that record `hidden_states` and the like.

    If they are renamed, a layer that is attached after their first use warns that it adds nothing.
    """
    ours = str(getattr(hook, "__module__", "")).startswith("transformers.")
    return ours and getattr(hook, "__name__", "") == "output_capturing_hook"
