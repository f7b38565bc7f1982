"""Each row's estimated leverage, and the draw of rows by it."""

import numpy as np

from talglm._types import TINY, Array
from talglm.kernels.loops import lanes
from talglm.kernels.loops.compiling import centred, compiled, four_columns, scratch

_STRIP = 2048  # rows of nine sums and four columns that stay in the second-level cache
_FOUR_STRIPS = 4 * _STRIP
_GOLDEN, _MIX_1, _MIX_2 = map(np.uint64, (0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9, 0x94D049BB133111EB))


@compiled
def lengths(
    dense: Array,
    centre: Array,
    of_dense: Array,
    codes: Array,
    values: Array,
    of_codes: Array,
    out: Array,
) -> None:
    """Fill `out` with each row's Σₖ (x'pₖ)², and its Σⱼ (xⱼ dⱼ)² over the dense columns and over the factors.

    Each column has five numbers, its part of the four probes p and of d: in `of_dense` by column, and in
    `of_codes` by term and code. It takes a multiple of four dense columns.
    """
    s0, s1, s2, s3 = scratch(_STRIP), scratch(_STRIP), scratch(_STRIP), scratch(_STRIP)
    by_row = scratch(_FOUR_STRIPS)
    for start in range(0, out.shape[1], _STRIP):
        rows = min(_STRIP, out.shape[1] - start)
        total, squares = out[0][start : start + rows], out[1][start : start + rows]
        _of_factors(codes, values, of_codes, start, by_row, out[2][start : start + rows])
        for i in range(rows):
            s0[i], s1[i], s2[i], s3[i] = (
                by_row[4 * i],
                by_row[4 * i + 1],
                by_row[4 * i + 2],
                by_row[4 * i + 3],
            )
            squares[i] = 0.0
        for j in range(0, len(dense), 4):
            x0, x1, x2, x3 = four_columns(dense, j, start, rows)
            c0, c1, c2, c3 = centre[j], centre[j + 1], centre[j + 2], centre[j + 3]
            a = _five(of_dense[j])
            b = _five(of_dense[j + 1])
            c = _five(of_dense[j + 2])
            d = _five(of_dense[j + 3])
            for i in range(rows):
                z0 = centred(x0[i], c0)
                z1 = centred(x1[i], c1)
                z2 = centred(x2[i], c2)
                z3 = centred(x3[i], c3)
                s0[i] += z0 * a[0] + z1 * b[0] + z2 * c[0] + z3 * d[0]
                s1[i] += z0 * a[1] + z1 * b[1] + z2 * c[1] + z3 * d[1]
                s2[i] += z0 * a[2] + z1 * b[2] + z2 * c[2] + z3 * d[2]
                s3[i] += z0 * a[3] + z1 * b[3] + z2 * c[3] + z3 * d[3]
                squares[i] += (z0 * a[4]) ** 2 + (z1 * b[4]) ** 2 + (z2 * c[4]) ** 2 + (z3 * d[4]) ** 2
        for i in range(rows):
            total[i] = s0[i] ** 2 + s1[i] ** 2 + s2[i] ** 2 + s3[i] ** 2


@compiled
def _five(numbers: Array) -> tuple[float, float, float, float, float]:
    """Return five numbers as values, which the compiler knows that no store can change."""
    return numbers[0], numbers[1], numbers[2], numbers[3], numbers[4]


@compiled
def _of_factors(codes: Array, values: Array, table: Array, start: int, probes: Array, squares: Array) -> None:
    """Fill in the factors' part of the probes and of the squares, for the rows from `start` on.

    A row's four probes are next to each other, so that one instruction adds a level's.
    """
    probes[:], squares[:] = 0.0, 0.0
    for term in range(len(codes)):
        filled, by_code = codes[term, start:], table[term]
        for i in range(len(squares)):
            x, code = values[term, start + i] if len(values) else 1.0, filled[i]
            level = lanes.load(by_code, 5 * code)
            lanes.store(probes, 4 * i, lanes.fma(lanes.spread(x), level, lanes.load(probes, 4 * i)))
            squares[i] += (x * by_code[code, 4]) ** 2


@compiled
def leverages(lengths: Array, typical_probes: float, typical_dense: float, more: float) -> None:
    """Write each row's estimated leverage, plus `more`, in place of its first length.

    It is the larger of the estimates from the probes and from the diagonal. Among ordinary rows the first two
    lengths differ mostly by their noise, so only an excess over the typical one counts.
    """
    out, of_dense, of_levels = lengths[0], lengths[1], lengths[2]
    for i in range(len(out)):
        by_diagonal = max(of_dense[i] - typical_dense, typical_dense) + of_levels[i]
        out[i] = max(by_diagonal, out[i] - typical_probes) + more


@compiled
def scores(leverages: Array, weights: Array, floor: float, prior_weights: Array, out: Array) -> None:
    """Fill in each row's likely remainder: its weight, which is at least the floor, times leverage ** 1.5."""
    for i in range(len(out)):
        out[i] = prior_weights[i] * max(weights[i], floor) * leverages[i] * np.sqrt(leverages[i]) + TINY


@compiled
def below(scores: Array, threshold: float, out: Array) -> None:
    """Fill in how many scores are below the threshold, and their sum."""
    count, total = 0, 0.0
    for i in range(len(scores)):
        is_below = scores[i] < threshold
        count, total = count + is_below, total + (scores[i] if is_below else 0.0)
    out[0], out[1] = count, total


@compiled
def draw(scores: Array, threshold: float, key: np.uint64, leverages: Array, is_drawn: Array) -> float:
    """Draw each row with the chance score / threshold, and return the largest leverage in doubt.

    That is the largest among the rows whose chance is below 1. A row's random number is SplitMix64's at its
    position (Steele, Lea and Flood, 2014).
    """
    largest = 0.0
    for i in range(len(scores)):
        bits = key + np.uint64(i) * _GOLDEN
        bits = (bits ^ (bits >> np.uint64(30))) * _MIX_1
        bits = (bits ^ (bits >> np.uint64(27))) * _MIX_2
        is_drawn[i] = np.int32(bits >> np.uint64(33)) * 2.0**-31 * threshold < scores[i]
    for i in range(len(scores)):
        if leverages[i] > largest and scores[i] < threshold:
            largest = leverages[i]
    return largest
