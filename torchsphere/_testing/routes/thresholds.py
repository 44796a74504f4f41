"""Every threshold that chooses a route, with its reason. `benchmarks.routes` measures them."""

from ..._base.slowness import SECOND

# Up to these dimensions the statistic weighs the rows by their norms: in all parts, which gains
# 0.25 in power against a skew at 200×8, and in the spread alone, which gains 0.04 to 0.05 against a
# stretch at 200×128 and 200×256.
MOST_WEIGHTED, MOST_WIDE = 96, 256

# A part's sums over so many features take 64 MiB.
MOST_FEATURES = 512**2

# A rotation test takes its directions from a pool of so many times the rows, up to so many. That is
# 10 times quicker at 16×1024, and 1.5 times at 100×1024. In fewer dimensions fresh ones are cheap.
POOL_TIMES, POOL_MOST, POOL_DIMENSIONS = 16, 4096, 512

# The refits of a call get half a minute. Resamples are cut before rows, which costs less power.
REFIT_BUDGET = 30 * SECOND
USUAL_RESAMPLES, FEWEST_RESAMPLES, FEWEST_REFITTED = 999, 199, 256
# A small error in the center changes only odd degrees. So from this many rows, and this many for
# each dimension, only the skew needs refits, and only on a few rows.
SYMMETRISED_ROWS, SYMMETRISED_PER_DIMENSION, ROWS_FOR_SKEW = 100, 10, 512

# A test that takes longer than this gets a first look, if that is so many times quicker.
# Clusters at 24,000×64 are then rejected 20 times sooner.
SLOW, LOOK_SAVES = 1.5 * SECOND, 4
LOOK_BLOCK = 512  # one tile
LOOK_SIGNS = 64  # fewer could not reach the least p-value
# With refits it has at least so many rows, and more if they fit in its budget.
LOOK_ROWS, LOOK_BUDGET = {"center": 96, "shape": 400}, 0.3 * SECOND
# It fits a shape to a random projection, which is 12 times quicker at 4000×384.
LOOK_DIMENSIONS = 48
