"""The tail of a quadratic form in independent random signs."""

import numpy as np
import scipy

_MOST_LISTED = 16  # signs, whose 2¹⁵ patterns take milliseconds
_TIE = 1e-9  # of the form's size: patterns that differ by rounding alone count as equal
_NORMAL_DF = 1e8  # a χ² with so many degrees of freedom has no skewness to speak of


def _by_listing(form: np.ndarray) -> float:
    n = len(form)
    signs = 1 - 2.0 * (np.arange(2 ** (n - 1))[:, None] >> np.arange(n) & 1)  # s and −s agree
    values = (signs @ form * signs).sum(1)
    return float(np.mean(values >= values[0] - _TIE * np.abs(form).sum()))


def flip_pvalue(left: np.ndarray, right: np.ndarray, copies: np.ndarray) -> float:
    """P(s'Cs ≥ 1'C1) for the symmetric C = left right', whose row g occurs `copies[g]` times.

    It is exact for a few signs. Otherwise it comes from the shifted and scaled χ² with the same
    three cumulants, which are 0, 2 tr C₀² and 8 tr C₀³ for C₀, that is C without its diagonal.
    A negative skewness is taken as none, which errs on the safe side.
    """
    left, right, copies = (a[copies > 0] for a in (left, right, copies))
    if copies.sum() <= _MOST_LISTED and (copies % 1 == 0).all():
        rows = np.repeat(np.arange(len(copies)), copies.astype(int))
        return _by_listing(left[rows] @ right[rows].T)
    if len(left) < left.shape[1]:
        left, right = left @ right.T, np.eye(len(left))
    diagonal, product = (left * right).sum(1), right.T * copies @ left
    observed = (copies @ left) @ (copies @ right) - copies @ diagonal
    of_square = (left @ product * right).sum(1)  # the diagonal of C²
    variance = 2 * copies @ (of_square - diagonal**2)
    if not variance > _TIE * copies @ of_square:
        return 1.0
    cubes = (product @ product * product.T).sum()
    third = 8 * (cubes + copies @ (2 * diagonal**3 - 3 * diagonal * of_square))
    df = 8 / max(max(third / variance**1.5, 0) ** 2, 8 / _NORMAL_DF)
    tail = scipy.special.chdtrc(df, max(df + observed * np.sqrt(2 * df / variance), 0))
    return float(max(tail, min(2 ** (1 - copies.sum()), 1)))
