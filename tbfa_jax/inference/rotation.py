"""Rotated loadings, what they explain, and their standard errors."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from tbfa_jax.inference.criteria import METHODS, best_transform, promax_transform
from tbfa_jax.inference.errors import (
    ErrorInputs,
    covariance,
    error_inputs,
    explain,
    row_norms,
    unscaled,
)
from tbfa_jax.model.coordinates import unflatten
from tbfa_jax.model.inputs import as_floats, as_params, check_choice, check_count, warn
from tbfa_jax.model.observations import factor_scores
from tbfa_jax.model.params import Mode, Params, move_scale, triangular, variances
from tbfa_jax.numerics.factorisations import inverse
from tbfa_jax.runtime.compiling import compiled
from tbfa_jax.runtime.placement import lane_by_lane
from tbfa_jax.runtime.trees import exportable, is_concrete


@exportable
class Rotation(NamedTuple):
    """Rotated factors. Every field but `converged` holds one array per mode.

    Attributes:
        loadings: The pattern Λ = LT, (d, q). The scatter is ΛΦΛ' + Ψ, as before.
        correlations: Φ = (T'T)⁻¹, (q, q); the identity for an orthogonal method.
        transforms: T, (q, q).
        standardized_loadings: Λ with row i divided by √Σ_ii. They do not depend on units.
        communalities: 1 − ψ_i/Σ_ii, (d,).
        variance_explained: Each factor's share of the standardised variables' scatter, (q,).
        converged: Whether the search reached a minimum in every mode.
    """

    loadings: tuple[Array, ...]
    correlations: tuple[Array, ...]
    transforms: tuple[Array, ...]
    standardized_loadings: tuple[Array, ...]
    communalities: tuple[Array, ...]
    variance_explained: tuple[Array, ...]
    converged: Array

    def factor_scores(self, params: Params, x: Any, *, max_missing: int | None = None) -> Array:
        """The scores that go with these loadings, (..., q_1, …, q_M): T⁻¹ along every mode.

        Example:
            >>> tbfa.rotate(params).factor_scores(params, x).shape
            (200, 2, 1)
        """
        scores = factor_scores(params, x, max_missing=max_missing)
        for transform in self.transforms:  # each product moves its axis to the end
            axis = scores.ndim - len(self.transforms)
            scores = jnp.tensordot(scores, inverse(transform), (axis, 1), precision="highest")
        return scores


class Style(NamedTuple):
    """The static options of a rotation."""

    method: str
    normalize: bool
    standardize: bool
    oblique: bool
    n_starts: int


def _as_style(
    params: Params,
    method: str,
    normalize: bool | None,
    standardize: bool,
    oblique: bool | None,
    target: Any,
    n_starts: int,
) -> tuple[Style, tuple[Array | None, ...]]:
    check_choice(method, "method", METHODS)
    usual = METHODS[method]
    if oblique is not None and oblique not in usual.oblique:
        raise ValueError(f"{method} is always {'oblique' if usual.oblique[0] else 'orthogonal'}.")
    if (method == "target") != (target is not None):
        raise ValueError("A target goes with method='target', and that method needs one.")
    if target is None:
        target = [None] * len(params.modes)
    elif len(params.modes) == 1 and np.ndim(target) == 2:
        target = [target]
    if len(target) != len(params.modes):
        raise ValueError(f"target needs a matrix or None for each of {len(params.modes)} modes.")
    targets = tuple(
        t if t is None else as_floats(t, "target").astype(params.nu.dtype) for t in target
    )
    for axis, (mode, matrix) in enumerate(zip(params.modes, targets, strict=True)):
        if matrix is not None and matrix.shape != mode.loadings.shape:
            raise ValueError(
                f"The target of mode {axis} must have shape {mode.loadings.shape}, "
                f"not {matrix.shape}."
            )
    normalize = usual.normalize if normalize is None else bool(normalize)
    oblique = usual.oblique[0] if oblique is None else bool(oblique)
    count = check_count(n_starts, "n_starts")
    return Style(method, normalize, bool(standardize), oblique, count), targets


def _transform(style: Style, mode: Mode, target: Array | None) -> tuple[Array, Array]:
    if style.method == "target" and target is None:
        style = style._replace(method="varimax", normalize=True, oblique=False)
    loadings, promax = mode.loadings, style.method == "promax"
    if loadings.shape[1] < 2:
        return jnp.eye(loadings.shape[1], dtype=loadings.dtype), jnp.array(True)
    if style.standardize:
        loadings = loadings / jnp.sqrt(variances(mode))[:, None]
    lengths = (loadings**2).sum(1, keepdims=True)
    rows = jnp.sqrt(jnp.where(style.normalize & (lengths > 0), lengths, 1))
    goal = jnp.full_like(loadings, jnp.nan)
    if target is not None:
        goal = jnp.where(jnp.isnan(target), jnp.nan, jnp.nan_to_num(target) / rows)
    criterion, oblique = METHODS[style.method].criterion, style.oblique and not promax
    transform, converged = best_transform(loadings / rows, goal, criterion, oblique, style.n_starts)
    return (transform @ promax_transform(loadings @ transform) if promax else transform), converged


def _rotate_mode(style: Style, mode: Mode, target: Array | None) -> tuple[Array, ...]:
    transform, converged = _transform(style, mode, target)
    standardized = mode.loadings / jnp.sqrt(variances(mode))[:, None]
    pattern, structure = standardized @ transform, standardized @ inverse(transform).T
    explained, sign_of = (pattern * structure).mean(0), pattern.sum(0)
    order = jnp.argsort(-explained)
    if target is not None:
        aim = jnp.nan_to_num(target)
        order = jnp.arange(len(transform))
        sign_of = jnp.where(aim.any(0), ((mode.loadings @ transform) * aim).sum(0), sign_of)
    transform = jnp.where(sign_of[None, :] < 0, -transform, transform)[:, order]
    back = inverse(transform)
    correlations = identity = jnp.eye(len(transform), dtype=transform.dtype)
    if style.oblique:
        correlations = jnp.where(identity > 0, 1, back @ back.T)
    explanations = (standardized**2).sum(1), explained[order]
    converged &= jnp.isfinite(back).all()
    return (
        mode.loadings @ transform,
        correlations,
        transform,
        standardized @ transform,
        *explanations,
        converged,
    )


@compiled("style")
def _rotate(style: Style, params: Params, targets: tuple[Array | None, ...]) -> Rotation:
    rotate_mode = lane_by_lane(functools.partial(_rotate_mode, style))
    modes = [rotate_mode(*pair) for pair in zip(params.modes, targets, strict=True)]
    fields: list[Any] = list(zip(*modes, strict=True))
    return Rotation(*fields)._replace(converged=jnp.stack(fields[-1]).all())


def _warn_if_unconverged(rotation: Rotation) -> None:
    if is_concrete(rotation.converged) and not rotation.converged:
        warn("The rotation did not converge. A factor may be empty; try a lower rank.")


def rotate(
    params: Params,
    method: str = "varimax",
    normalize: bool | None = None,
    *,
    standardize: bool = False,
    oblique: bool | None = None,
    target: Any = None,
    n_starts: int = 30,
) -> Rotation:
    """Turn each mode's loadings towards a simple structure: Λ = LT.

    Factors are sorted by falling `variance_explained`, and signed so that their standardised
    loadings have a positive sum. A target keeps its own order and signs.

    Args:
        params: The model.
        method: "varimax" or "quartimax", which are orthogonal; "promax" (power 4) or "oblimin"
            (γ = 0), which are oblique; "geomin" (δ = 0.01) or "target", which can be either.
        normalize: Give rows unit length while rotating, after Kaiser. The default is True for
            varimax and promax.
        standardize: Apply the criterion to the standardised loadings.
        oblique: False makes geomin and target orthogonal.
        target: A (d, q) matrix per mode, with NaN for free entries. None gives a mode varimax.
        n_starts: How many fixed starts to keep the best of.

    Example:
        >>> rotation = tbfa.rotate(result.params, "oblimin")
        >>> rotation.loadings[0].shape, rotation.correlations[0].shape
        ((6, 2), (2, 2))
    """
    params = as_params(params)
    style, targets = _as_style(params, method, normalize, standardize, oblique, target, n_starts)
    rotation = _rotate(style, params, targets)
    _warn_if_unconverged(rotation)
    return rotation


def _pivoted(mode: Mode) -> tuple[Mode, Array]:
    """The loadings made triangular on well-separated rows, and the mask of their free entries.

    The first rows may all load on one factor, and pinning them would then lose a direction.
    """
    (d, q), rows = mode.loadings.shape, []
    left = mode.loadings / jnp.sqrt(variances(mode))[:, None]
    unused = jnp.ones(d, bool)
    for _ in range(q):
        rows.append(jnp.argmax(jnp.where(unused, (left**2).sum(1), -1)))
        pivot, unused = left[rows[-1]], unused.at[rows[-1]].set(False)
        left -= jnp.outer(left @ pivot, pivot) / (pivot @ pivot + 1e-30)
    chosen = jnp.array(rows, int)
    free = jnp.ones((d, q), bool).at[chosen].set(np.tri(q, dtype=bool))
    order = jnp.concatenate([chosen, jnp.flatnonzero(unused, size=d - q)])
    return mode._replace(loadings=triangular(mode.loadings[order])[jnp.argsort(order)]), free


def _linearised_errors(
    kind: str, style: Style, inputs: ErrorInputs, targets: tuple[Array | None, ...]
) -> Rotation:
    modes, masks = zip(*map(_pivoted, inputs.params.modes), strict=True)
    params = inputs.params._replace(modes=modes)
    _, root, ridge_root = covariance(kind, inputs._replace(params=params), masks, pin_any=True)
    lost, like = unscaled(inputs), params._replace(mean=params.mean.ravel()[:0])

    def rotated(moved: Params) -> tuple[Rotation, Array]:
        pairs = zip(moved.modes[:-1], modes, lost, strict=False)
        ratios = [
            jnp.where(c, 1, (a.uniquenesses / b.uniquenesses).ravel()[0]) for a, b, c in pairs
        ]
        rotation = _rotate(style, move_scale(moved, ratios), targets)
        return rotation._replace(converged=jnp.zeros((), root.dtype)), rotation.converged

    _, linear, converged = jax.linearize(rotated, like, has_aux=True)
    columns = jnp.hstack([root, ridge_root]).T
    images = lax.map(lambda column: linear(unflatten(column, like)), columns)
    split = root.shape[1]
    errors = jax.tree.map(
        lambda a: row_norms(*jnp.split(jnp.moveaxis(a, 0, -1), [split], -1)), images
    )
    return errors._replace(
        loadings=tuple(
            jnp.where(c, jnp.nan, a) for a, c in zip(errors.loadings, lost, strict=True)
        ),
        communalities=tuple(
            jnp.where(held, jnp.nan, a)
            for a, held in zip(errors.communalities, inputs.at_floor, strict=True)
        ),
        transforms=jax.tree.map(jnp.zeros_like, errors.transforms),
        converged=converged,
    )


@compiled("kind", "style")
def _rotation_errors(kind: str, style: Style, inputs: ErrorInputs, targets: Any) -> Rotation:
    return lane_by_lane(functools.partial(_linearised_errors, kind, style))(inputs, targets)


def rotated_standard_errors(
    params: Params,
    n: Any,
    method: str = "varimax",
    normalize: bool | None = None,
    *,
    standardize: bool = False,
    oblique: bool | None = None,
    target: Any = None,
    n_starts: int = 30,
    kind: str | None = None,
    x: Any = None,
    weights: Any = None,
    fixed_nu: Any = False,
    at_floor: Sequence[Array] | None = None,
    max_missing: int | None = None,
) -> Rotation:
    """The standard errors of everything in `rotate`'s result, in a `Rotation` of the same shapes.

    They are the roots of diag(J V J'), where V is the covariance of the estimates and J the
    derivative through the rotation. `transforms` is not a parameter and holds zeros. The
    arguments are those of `rotate` and `standard_errors`.

    Example:
        >>> errors = tbfa.rotated_standard_errors(result.params, len(x))
        >>> errors.standardized_loadings[0].shape
        (6, 2)
    """
    kind, inputs = error_inputs(params, n, kind, x, weights, fixed_nu, at_floor, max_missing)
    options = (method, normalize, standardize, oblique, target, n_starts)
    style, targets = _as_style(inputs.params, *options)
    errors = _rotation_errors(kind, style, inputs, targets)
    _warn_if_unconverged(errors)
    explain(inputs, errors)
    return errors
