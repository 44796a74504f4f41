"""The two regularizers: a term of the loss, and a layer."""
