"""The two kernels. Each keeps a tile of cosines in registers, and evaluates several bands on it.

A direction is stored as two float16 vectors, high and low, whose sum has float32's accuracy. Three
products of those on the tensor cores give a cosine as accurate.

A band has 4 numbers in TABLE, and 2 for each row in WEIGHTS. The first GAUSSIANS bands are
exp(−zoom · q / 2), and their numbers are the zoom and whether 1 is subtracted. The others are
wᵢ wⱼ (a₁c + a₂c² + a₃c³ + a₄c⁴) + vᵢ vⱼ c for the cosine c, with numbers a and weights w and v.

Every output is written once, by one program. So nothing is added atomically, and a seed repeats.
"""

import triton
import triton.language as tl

TILE = tl.constexpr(64)
SCALE = tl.constexpr(2.0**14)  # on each direction, so that the low halves stay normal numbers
_LN2 = tl.constexpr(0.6931471805599453)
_FLOOR = tl.constexpr(-100.0)  # as in `floor_bits`


@triton.jit
def _load(
    U: tl.tensor,
    rows: tl.tensor,
    real: tl.tensor,
    start: tl.tensor,
    width: tl.tensor,
    DEPTH: tl.constexpr,
) -> tl.tensor:
    """DEPTH numbers of each row, which holds `width` high ones and then as many low ones."""
    at = rows.to(tl.int64)[:, None] * (2 * width) + start + tl.arange(0, DEPTH)[None, :]
    return tl.load(U + at, real[:, None], 0.0)


@triton.jit
def _starts(step: tl.tensor, width: tl.tensor, DEPTH: tl.constexpr) -> tuple[tl.tensor, tl.tensor]:
    """Low · high, high · low, and last high · high: small terms round least if they come first."""
    turn, start = step // (width // DEPTH), step % (width // DEPTH) * DEPTH
    left, right = start + tl.where(turn == 0, width, 0), start + tl.where(turn == 1, width, 0)
    return tl.multiple_of(left, DEPTH), tl.multiple_of(right, DEPTH)


@triton.jit
def _gaussian(
    c: tl.tensor, ri: tl.tensor, rj: tl.tensor, TABLE: tl.tensor, WIDE: tl.constexpr
) -> tl.tensor:
    q = (ri - rj) * (ri - rj) + 2 * ri * rj * tl.maximum(1 - c, 0.0)
    bits = tl.maximum(q * (tl.load(TABLE) * (-0.5 / _LN2)), _FLOOR)
    values = tl.exp2(bits)
    if WIDE:  # exp(x) − 1, by its series where subtracting would cancel
        x = tl.maximum(bits * _LN2, -0.25)
        series = x * (1 + x * (1 / 2 + x * (1 / 6 + x * (1 / 24 + x * (1 / 120 + x * (1 / 720))))))
        values = tl.where(tl.load(TABLE + 1) > 0, tl.where(x > -0.25, series, values - 1), values)
    return values


@triton.jit
def _band(
    c: tl.tensor,
    rows: tl.tensor,
    columns: tl.tensor,
    n: tl.tensor,
    R: tl.tensor,
    TABLE: tl.tensor,
    WEIGHTS: tl.tensor,
    BAND: tl.constexpr,
    GAUSSIANS: tl.constexpr,
    WIDE: tl.constexpr,
) -> tl.tensor:
    """One band's values for a tile of cosines. The caller masks the pairs that do not count."""
    i, j = rows[:, None], columns[None, :]
    TABLE += 4 * BAND
    if BAND < GAUSSIANS:
        values = _gaussian(c, tl.load(R + i, i < n, 0.0), tl.load(R + j, j < n, 0.0), TABLE, WIDE)
    else:
        W = WEIGHTS + 2 * (BAND - GAUSSIANS) * n.to(tl.int64)
        w = tl.load(W + i, i < n, 0.0) * tl.load(W + j, j < n, 0.0)
        v = tl.load(W + n + i, i < n, 0.0) * tl.load(W + n + j, j < n, 0.0)
        inner = tl.load(TABLE + 1) + c * (tl.load(TABLE + 2) + c * tl.load(TABLE + 3))
        values = c * (w * (tl.load(TABLE) + c * inner) + v)
    return values


@triton.jit(do_not_specialize=["n", "side", "splits", "first", "last"])
def fold_kernel(
    X: tl.tensor,
    TWINS: tl.tensor,
    R: tl.tensor,
    MOVED: tl.tensor,
    TABLE: tl.tensor,
    WEIGHTS: tl.tensor,
    FOLD: tl.tensor,
    BY_ROW: tl.tensor,
    n: tl.tensor,
    width: tl.tensor,
    side: tl.tensor,
    splits: tl.tensor,
    first: tl.tensor,
    last: tl.tensor,
    DEPTH: tl.constexpr,
    GAUSSIANS: tl.constexpr,
    BANDS: tl.constexpr,
    WIDE: tl.constexpr,
) -> None:
    """G for up to 4 bands, over the pairs whose earlier row is from `first` to before `last`.

    A program owns one tile of one copy of FOLD `(sets, splits, BANDS, side, side)`, and loops over
    the pairs that wrap onto it. It meets each pair in both orders, which needs no barrier. BY_ROW
    `(sets, across, 2, BANDS, n)` gets its share of the row sums of G, and of those against twins.
    """
    job, across = tl.program_id(0), tl.cdiv(side, TILE)
    right, down, copy = job % across, job // across % across, (job // across // across).to(tl.int64)
    one_set, split = copy // splits, (copy % splits).to(tl.int32)
    X += one_set * n * 2 * width
    TWINS += one_set * n * 2 * width
    R += one_set * n
    MOVED += one_set * n
    TABLE += one_set * 4 * BANDS
    WEIGHTS += one_set * 2 * (BANDS - GAUSSIANS) * n
    BY_ROW += (one_set * across + right) * 2 * BANDS * n

    top, left = down * TILE + tl.arange(0, TILE), right * TILE + tl.arange(0, TILE)
    bands = tl.arange(0, 4)[:, None]
    fold0 = tl.zeros((TILE, TILE), tl.float32)
    fold1, fold2, fold3 = fold0, fold0, fold0
    for turn in range(split, tl.cdiv(n, side), splits):
        rows = turn * side + top
        real_rows = (top < side) & (rows < n)
        row_sums = tl.zeros((4, TILE), tl.float32)
        against_sums = row_sums
        stop = tl.where(turn * side < last, n, last)  # later rows meet only those of the strip
        stop = tl.where((turn + 1) * side <= first, 0, stop)
        for other_turn in range(first // side, tl.cdiv(stop, side)):
            columns = other_turn * side + left
            real_columns = (left < side) & (columns < n)
            xx = tl.zeros((TILE, TILE), tl.float32)
            xt, tx, tt = xx, xx, xx
            for step in range(3 * width // DEPTH):
                of_rows, of_columns = _starts(step, width, DEPTH)
                x = _load(X, rows, real_rows, of_rows, width, DEPTH)
                t = _load(TWINS, rows, real_rows, of_rows, width, DEPTH)
                other_x = tl.trans(_load(X, columns, real_columns, of_columns, width, DEPTH))
                other_t = tl.trans(_load(TWINS, columns, real_columns, of_columns, width, DEPTH))
                xx, xt = tl.dot(x, other_x, xx), tl.dot(x, other_t, xt)
                tx, tt = tl.dot(t, other_x, tx), tl.dot(t, other_t, tt)
            unit = 1 / (SCALE * SCALE)
            xx, xt, tx, tt = xx * unit, xt * unit, tx * unit, tt * unit

            earlier = tl.minimum(rows[:, None], columns[None, :])
            counts = (earlier >= first) & (earlier < last) & (rows[:, None] != columns[None, :])
            counts &= real_rows[:, None] & real_columns[None, :]
            moved = tl.load(MOVED + rows, real_rows, 0.0)[:, None]
            moved *= tl.load(MOVED + columns, real_columns, 0.0)[None, :]
            for b in tl.static_range(BANDS):
                against = _band(xt, rows, columns, n, R, TABLE, WEIGHTS, b, GAUSSIANS, WIDE)
                against -= _band(tt, rows, columns, n, R, TABLE, WEIGHTS, b, GAUSSIANS, WIDE)
                g = _band(xx, rows, columns, n, R, TABLE, WEIGHTS, b, GAUSSIANS, WIDE)
                g -= _band(tx, rows, columns, n, R, TABLE, WEIGHTS, b, GAUSSIANS, WIDE)
                g, against = (
                    tl.where(counts, (g - against) * moved, 0.0),
                    tl.where(counts, against, 0.0),
                )
                row_sums += tl.where(bands == b, tl.sum(g, 1)[None, :], 0.0)
                against_sums += tl.where(bands == b, tl.sum(against, 1)[None, :], 0.0)
                if b == 0:
                    fold0 += g
                elif b == 1:
                    fold1 += g
                elif b == 2:
                    fold2 += g
                else:
                    fold3 += g
        at, wanted = bands.to(tl.int64) * n + rows[None, :], (bands < BANDS) & real_rows[None, :]
        tl.store(BY_ROW + at, row_sums, wanted)
        tl.store(BY_ROW + BANDS * n.to(tl.int64) + at, against_sums, wanted)

    FOLD += copy * BANDS * side * side
    cells = FOLD + top[:, None] * side + left[None, :]
    inside = (top[:, None] < side) & (left[None, :] < side)
    tl.store(cells, fold0, inside)
    if BANDS > 1:
        tl.store(cells + side * side, fold1, inside)
    if BANDS > 2:
        tl.store(cells + 2 * side * side, fold2, inside)
    if BANDS > 3:
        tl.store(cells + 3 * side * side, fold3, inside)


@triton.jit(do_not_specialize=["n", "count"])
def totals_kernel(
    U: tl.tensor,
    R: tl.tensor,
    TABLE: tl.tensor,
    WEIGHTS: tl.tensor,
    TOTALS: tl.tensor,
    n: tl.tensor,
    width: tl.tensor,
    count: tl.tensor,
    DEPTH: tl.constexpr,
    GAUSSIANS: tl.constexpr,
    BANDS: tl.constexpr,
    WIDE: tl.constexpr,
) -> None:
    """Up to 8 bands' sums over j < i, for TILE rows i of one of a data set's `count` resamples.

    TOTALS is `(sets, count, strips, BANDS)`, in float64.
    """
    job, strips = tl.program_id(0), tl.cdiv(n, TILE)
    strip, resample = job % strips, (job // strips).to(tl.int64)
    one_set = resample // count
    U += resample * n * 2 * width
    R += one_set * n
    TABLE += one_set * 4 * BANDS
    WEIGHTS += one_set * 2 * (BANDS - GAUSSIANS) * n

    rows, bands = strip * TILE + tl.arange(0, TILE), tl.arange(0, 8)
    row_sums = tl.zeros((8, TILE), tl.float32)
    for other_strip in range(strip + 1):
        columns = other_strip * TILE + tl.arange(0, TILE)
        c = tl.zeros((TILE, TILE), tl.float32)
        for step in range(3 * width // DEPTH):
            of_rows, of_columns = _starts(step, width, DEPTH)
            other = tl.trans(_load(U, columns, columns < n, of_columns, width, DEPTH))
            c = tl.dot(_load(U, rows, rows < n, of_rows, width, DEPTH), other, c)
        c *= 1 / (SCALE * SCALE)
        counts = (columns[None, :] < rows[:, None]) & (rows[:, None] < n)
        for b in tl.static_range(BANDS):
            values = _band(c, rows, columns, n, R, TABLE, WEIGHTS, b, GAUSSIANS, WIDE)
            by_row = tl.sum(tl.where(counts, values, 0.0), 1)
            row_sums += tl.where(bands[:, None] == b, by_row[None, :], 0.0)
    totals = tl.sum(row_sums.to(tl.float64), 1)
    tl.store(TOTALS + job.to(tl.int64) * BANDS + bands, totals, bands < BANDS)
