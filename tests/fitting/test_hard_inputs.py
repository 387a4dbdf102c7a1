import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import tbfa_jax as tbfa
from tests.helpers import (
    RANKS,
    TRUTH,
    B,
    approx,
    both_floats,
    close,
    dense_log_prob,
    fit_of_b,
    heywood_sample,
    make_params,
    simulate,
)

Status = tbfa.Status


def changed(index, value, dtype=float):
    x = B.astype(dtype)
    x[index] = value
    return x


@pytest.mark.parametrize(
    ("ranks", "options", "message"),
    [
        ((-1, 1), {}, "mode 0 .* limit 3"),
        ((2, 1.5), {}, "mode 1 .* limit 2"),
        ((4, 1), {}, "mode 0 .* limit 3"),
        ((2, 5), {"isotropic": True}, "mode 1 .* limit 4"),
        (2, {}, "need 2 ranks.*mode 0 at most 3, mode 1 at most 2"),
        (RANKS, {"method": "em"}, "method must be one of"),
        (RANKS, {"nu": 0}, "nu must be above 0"),
        (RANKS, {"nu": np.nan}, "nu must be above 0"),
        (RANKS, {"tol": -1}, "tol must be above 0"),
        (RANKS, {"max_iter": 2.5}, "max_iter must be an integer"),
        (RANKS, {"min_uniqueness": 2}, "min_uniqueness must be"),
        (RANKS, {"isotropic": (True,)}, "isotropic must be a bool or 2"),
        (RANKS, {"weights": -np.arange(200)}, r"not negative, but has -1.0 at \(1,\)"),
        (RANKS, {"weights": np.eye(200)[0]}, "two observations with a positive weight"),
        ((1, 1), {"init": TRUTH}, r"init has .* ranks \(2, 1\)"),
    ],
)
def test_bad_options(ranks, options, message):
    with pytest.raises(ValueError, match=message):
        tbfa.fit(B, ranks, **options)


@both_floats
@pytest.mark.parametrize(
    ("x", "message"),
    [
        (changed((7, 2, 3), np.inf), r"\(7, 2, 3\) is infinite"),
        (changed(np.s_[:, 4], 0.1), "Row 4 .* constant"),
        (changed(np.s_[:, :, 1], 0.1), "Column 1 .* constant"),
        (np.ones_like(B), "All observations are equal"),
        (B[:1], "N = 1"),
        (B[:0], "empty: axis 0"),
        (B[:, 0, 0], "must have shape"),
    ],
)
def test_bad_data(dtype, x, message):
    with pytest.raises(ValueError, match=message):
        tbfa.fit(x.astype(dtype), RANKS)


@pytest.mark.parametrize(
    ("x", "message"),
    [
        (changed((7, 2, 3), 1e25, np.float32), r"\(7, 2, 3\) overflows when squared"),
        (B + 1j, "not complex"),
        (B.astype(str), "not text"),
        (changed((1, 0, 2), "4", object), r"'4' at \(1, 0, 2\)"),
        ([[[1, 2], [3]]], "ragged"),
    ],
)
def test_bad_values(x, message):
    with pytest.raises(ValueError, match=message):
        tbfa.fit(x, RANKS)


@pytest.mark.slow
def test_other_containers_give_the_float_fit():
    counts = np.clip(np.round(B * 5 + 128), 0, 255)
    expected = tbfa.fit(counts, RANKS).params
    for x in (
        counts.astype(np.uint8),
        counts.astype(np.int64),
        counts.tolist(),
        xr.DataArray(counts),
    ):
        close(tbfa.fit(x, RANKS).params, expected, 1e-12)
    table = pd.DataFrame(counts[:, :, 0])
    close(tbfa.fit(table.astype("Int64"), 1).params, tbfa.fit(table.to_numpy(), 1).params, 1e-12)


def test_rounding_to_float32_is_reported():
    with jax.enable_x64(False), pytest.warns(RuntimeWarning, match="float32 loses precision"):
        jax.eval_shape(lambda: tbfa.log_prob(TRUTH, B + 1e8))
    with jax.enable_x64(False):
        assert jax.eval_shape(lambda: tbfa.fit(B, RANKS)).log_likelihood.dtype == np.float32


@pytest.mark.slow
@both_floats
def test_units_do_not_matter(dtype):
    units = 10.0 ** np.array([-6, 6, -3, 2, 0, 4])[:, None]
    x, tol = (B * units).astype(dtype), 1e-3 if dtype == np.float64 else 0.02
    result, plain = tbfa.fit(x, RANKS), fit_of_b()
    jacobian = 200 * 5 * np.log(units).sum()
    assert result.log_likelihood + jacobian == approx(plain.log_likelihood, abs=tol)
    close(result.params.nu, plain.params.nu, 1e-3)
    close(tbfa.robust_weights(result.params, x), tbfa.robust_weights(plain.params, B), 1e-3)


@both_floats
def test_an_offset_does_not_matter(dtype):
    x = (B + 1e6).astype(dtype)
    result, plain = tbfa.fit(x, RANKS), tbfa.fit(x.astype(float) - 1e6, RANKS)
    # In float32 the mean itself can only be given to 0.03.
    assert result.log_likelihood == approx(
        plain.log_likelihood, abs=1e-6 if dtype == np.float64 else 2
    )
    assert result.log_likelihood == approx(dense_log_prob(result.params, x).sum(), abs=0.01)
    close(result.params.nu, plain.params.nu, 1e-3)


@pytest.mark.slow
@both_floats
def test_permuted_and_transposed(dtype):
    rows, plain = np.array([3, 0, 5, 1, 4, 2]), fit_of_b().params
    permuted = tbfa.fit(B[::-1, rows].astype(dtype), RANKS).params
    close(permuted.mean, plain.mean[rows], 1e-3)
    mirrored = tbfa.fit(B.mT.astype(dtype), RANKS[::-1]).params
    close(mirrored, tbfa.identify(tbfa.Params(plain.mean.T, plain.modes[::-1], plain.nu)), 2e-3)


@both_floats
def test_one_constant_cell_fits(dtype):
    result = tbfa.fit(changed(np.s_[:, 1, 2], 3.0, dtype), RANKS)
    assert result.converged and result.params.mean[1, 2] == 3


@both_floats
@pytest.mark.parametrize(
    "x",
    [
        changed(np.s_[:, 3], B[:, 1]),
        B - B.mean(1, keepdims=True),
        B - B.mean(2, keepdims=True),
        changed(np.s_[:150], B[0]),
    ],
    ids=["duplicated row", "rows sum to zero", "columns sum to zero", "mostly identical"],
)
def test_degenerate_data_are_flagged(dtype, x):
    with pytest.warns(RuntimeWarning, match="DEGENERATE"):
        result = tbfa.fit(x.astype(dtype), RANKS)
    assert result.status == Status.DEGENERATE
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(result.params))


@pytest.mark.slow
def test_the_papers_methods_flag_dependent_rows_too():
    with pytest.warns(RuntimeWarning, match="DEGENERATE"):
        tbfa.fit(B - B.mean(1, keepdims=True), RANKS, method="px-ecme")


@pytest.mark.slow
@both_floats
def test_three_observations(dtype):
    x = simulate(make_params((22, 24), (2, 2)), 3).astype(dtype)
    with pytest.warns(RuntimeWarning, match=r"DEGENERATE.*fix nu above.* = 264"):
        tbfa.fit(x, (2, 2))
    assert tbfa.fit(x, (2, 2), nu=np.inf).converged and tbfa.fit(x, (2, 2), nu=300).converged


@both_floats
def test_heywood_case(dtype):
    x = heywood_sample()
    result = tbfa.fit(x.astype(dtype), RANKS)
    assert result.converged and np.flatnonzero(result.at_floor[0]).tolist() == [2]
    deeper = tbfa.fit(x, RANKS, tol=0, min_uniqueness=1e-10)
    gap = dense_log_prob(deeper.params, x).sum() - dense_log_prob(result.params, x).sum()
    assert abs(gap) < (1e-3 if dtype == np.float64 else 0.1)


def test_a_raised_floor_is_relative_to_the_scatter():
    result = tbfa.fit(heywood_sample() * 1e3, RANKS, min_uniqueness=0.01)
    col = result.params.modes[0]
    assert result.converged and result.at_floor[0][2] and np.diff(result.trace).min() > -1e-6
    assert col.uniquenesses[2] / col.scatter()[2, 2] == approx(0.01, rel=0.05)


@both_floats
def test_light_tails(dtype):
    uniform = tbfa.fit(np.random.default_rng(0).uniform(size=B.shape).astype(dtype), RANKS)
    assert uniform.converged and uniform.nu_at_bound
    x = simulate(TRUTH._replace(nu=np.inf), 200).astype(dtype)
    free, gaussian = tbfa.fit(x, RANKS), tbfa.fit(x, RANKS, nu=np.inf)
    assert free.converged and free.params.nu > 50 and not gaussian.nu_at_bound
    assert free.log_likelihood > gaussian.log_likelihood - 0.01


@pytest.mark.slow
@both_floats
def test_each_lane_of_vmap_has_its_own_fate(dtype):
    lanes = [
        B,
        changed((7, 2, 3), np.inf),
        changed(np.s_[:150], B[0]),
        changed(np.s_[:, 4], 0.1),
        changed((0, 0, 0), np.nan),
        changed((0, 0, 0), np.finfo(dtype).max / 10),
    ]
    fits = jax.vmap(lambda x: tbfa.fit(x, RANKS))(np.array(lanes, dtype))
    invalid = Status.INVALID_INPUT
    assert fits.status.tolist() == [Status.CONVERGED, invalid, Status.DEGENERATE, *[invalid] * 3]
    assert np.isnan(fits.log_likelihood[1]) and all(
        np.isfinite(a).all() for a in jax.tree.leaves(fits.params)
    )
    alone = tbfa.fit(B.astype(dtype), RANKS)
    close(jax.tree.map(lambda leaf: leaf[0], fits.params), alone.params, 1e3 * np.finfo(dtype).eps)


@pytest.mark.parametrize(("matrix", "name"), [(np.corrcoef, "correlation"), (np.cov, "covariance")])
def test_a_matrix_of_moments_in_place_of_the_data_is_named(matrix, name):
    with pytest.raises(RuntimeWarning, match=f"looks like a {name} matrix"):
        tbfa.fit(matrix(B[:, :, 0].T).round(3), 1)
