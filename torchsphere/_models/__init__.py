"""Getting rows out of a model: its modules, their outputs, and the shapes of those."""
