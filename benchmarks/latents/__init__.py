"""Does self-supervision recover known latents? `python -m benchmarks.latents`.

The test bed is that of Klindt, LeCun and Balestriero, *When Does LeJEPA Learn a World Model?*
(arXiv 2605.26379), with bounded and heavy-tailed latents added.
"""
