"""Signs that single cells are bad, in a fit that left none out."""

import math
from typing import NamedTuple

import numpy as np

# Good cells pass the first χ²_1 value once in a thousand. Several times that many are a sign, if
# they are also too many for chance, by this many Poisson deviations.
_CUTOFF, _RATE, _EXCESS, _DEVIATIONS = 10.83, 1e-3, 3, 4
# Many bad cells raise the fitted uniquenesses and hide below the cutoff. They still raise the
# residuals' kurtosis from 3, by more than this and by more than its own error.
_EXCESS_KURTOSIS = 1
_FALSE_ALARM = 1e-3  # for the largest of all cells, by Bonferroni


class BadCellSigns(NamedTuple):
    n_far: int  # cells beyond the cutoff
    n_usual: float  # how many would be by chance
    kurtosis: float
    worst: tuple[int, ...]  # the index of the most extreme cell


def bad_cell_signs(squares: np.ndarray) -> BadCellSigns | None:
    """From the `normal_square` of each cell in use, and NaN elsewhere. None if there are none."""
    own = squares[~np.isnan(squares)]
    count, usual = int((own > _CUTOFF).sum()), _RATE * own.size
    too_many = count > max(_EXCESS * usual, usual + _DEVIATIONS * (usual**0.5 + 1))
    kurtosis = (own**2).mean() / own.mean() ** 2
    peaked = kurtosis > 3 + max(_EXCESS_KURTOSIS, 2 * _DEVIATIONS * (24 / own.size) ** 0.5)
    one_far = math.erfc((own.max() / 2) ** 0.5) < _FALSE_ALARM / own.size
    if not (too_many or peaked or one_far):
        return None
    worst = tuple(map(int, np.unravel_index(np.nanargmax(squares), squares.shape)))
    return BadCellSigns(count, usual, float(kurtosis), worst)
