"""The rotation test: all directions are drawn anew."""
