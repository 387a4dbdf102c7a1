"""JAX's factorisations in NumPy. Where NumPy raises an error, XLA runs the program."""

from typing import Any

import numpy as np


def cholesky(a: np.ndarray) -> np.ndarray:
    """Return the Cholesky factor, or NaN unless `a` is positive definite: callers test for that."""
    try:
        return np.linalg.cholesky(a)
    except np.linalg.LinAlgError:
        if a.ndim > 2:  # NumPy does not say which one failed
            raise
        return np.full_like(a, np.nan)


def triangular_solve(
    a: np.ndarray,
    b: np.ndarray,
    *,
    left_side: bool,
    lower: bool,
    transpose_a: bool,
    conjugate_a: bool,
    unit_diagonal: bool,
) -> np.ndarray:
    """Solve AX = B or XA = B by substitution, row by row, for a whole batch at once.

    SciPy's solver loops over a batch in Python, or refuses it.
    """
    if transpose_a == left_side:  # XA = B is solved as A'X' = B'
        a, lower = a.mT, not lower
    solution, size = (b if left_side else b.mT).copy(), a.shape[-1]
    for k in range(size) if lower else reversed(range(size)):
        row = slice(k, k + 1)
        done = slice(k) if lower else slice(k + 1, size)
        solution[..., row, :] -= a[..., row, done] @ solution[..., done, :]
        solution[..., row, :] /= 1 if unit_diagonal else a[..., row, row]
    return solution if left_side else solution.mT


def eigh(a: np.ndarray, *, lower: bool, sort_eigenvalues: bool, **options: Any) -> list[np.ndarray]:
    if any(value is not None for value in options.values()):
        raise NotImplementedError
    values, vectors = np.linalg.eigh(a, "L" if lower else "U")
    return [vectors, values]


def svd(
    a: np.ndarray, *, full_matrices: bool, compute_uv: bool, **options: Any
) -> list[np.ndarray]:
    if not compute_uv or any(value is not None for value in options.values()):
        raise NotImplementedError
    left, values, right = np.linalg.svd(a, full_matrices)
    return [values, left, right]


def qr(
    a: np.ndarray, *, full_matrices: bool, pivoting: bool, use_magma: bool | None
) -> list[np.ndarray]:
    if pivoting:
        raise NotImplementedError
    return list(np.linalg.qr(a, "complete" if full_matrices else "reduced"))
