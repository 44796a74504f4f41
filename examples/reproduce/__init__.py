"""The simulations of Banerjee and Ghosh (arXiv 2403.12491): `python -m examples.reproduce`.

`published.csv` holds the rejection rates in the paper's figures and in its Table 1.
"""
