"""A fit and its errors do not depend on offsets or units, in θ, the inputs or the data."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import tbfa_jax as tbfa
from tests.helpers import RANKS, B, approx, both_floats
from tests.own_models import PAPERS, rough_start

N = 200


def polynomial(theta, powers):
    """A Gaussian regression, whose estimates and errors least squares gives."""
    noise = tbfa.Mode(jnp.zeros((1, 0)), jnp.exp(theta["log_variance"]))
    return tbfa.Params((powers @ theta["beta"])[None], (noise,), np.inf)


REGRESSION = tbfa.Model(polynomial)


def zeros(size, dtype):
    return {"beta": np.zeros(size, dtype), "log_variance": np.zeros((), dtype)}


def trend(seed=0):
    """Return times between −1 and 1, and a response."""
    rng = np.random.default_rng(seed)
    t = rng.integers(-180, 181, N) / 180
    return t, (1 + 0.5 * t + 0.3 * t**2 + rng.normal(size=N))[:, None]


def least_squares(t, y, degree):
    """Return the last coefficient, its standard error and the log-likelihood."""
    design = np.vander(t, degree + 1, increasing=True)
    beta, (squares,), *_ = np.linalg.lstsq(design, y[:, 0])
    error = np.sqrt(squares / N * np.linalg.inv(design.T @ design)[-1, -1])
    return beta[-1], error, -N / 2 * (np.log(2 * np.pi * squares / N) + 1)


@pytest.mark.parametrize(
    ("centre", "unit", "degree", "dtype"),
    [
        pytest.param(1.7e9, 360, 1, np.float64, id="seconds since 1970"),
        pytest.param(2_460_000, 180, 1, np.float32, id="Julian days"),
        pytest.param(2017, 180 / 64, 1, np.float32, id="years"),
        pytest.param(2017, 180 / 64, 2, np.float64, id="years and their squares"),
    ],
)
def test_a_date_gives_the_fit_of_the_centred_time(centre, unit, degree, dtype):
    t, y = trend()
    powers, y = np.vander(centre + unit * t, degree + 1, increasing=True), y.astype(dtype)
    slope, error, maximum = least_squares(t, y.astype(float), degree)
    with jax.enable_x64(dtype == np.float64):
        fit = REGRESSION.fit(zeros(degree + 1, dtype), y, powers.astype(dtype))
        errors = REGRESSION.standard_errors(fit.theta, y, powers.astype(dtype), "observed")
    assert fit.converged and fit.n_parameters == degree + 2 and not fit.at_boundary
    assert float(fit.log_likelihood) == approx(maximum, abs=2e-3)
    assert float(fit.theta["beta"][-1]) * unit**degree == approx(slope, abs=0.05 * error)
    assert float(errors["beta"][-1]) * unit**degree == approx(error, rel=1e-3)


@pytest.mark.slow
def test_under_jit_float32_finds_the_slope_of_a_date_or_says_that_it_cannot():
    t, y = trend()
    slope, error, _ = least_squares(t, y, 1)
    jitted_fit, converged = jax.jit(REGRESSION.fit), []
    for centre in 10.0 ** np.arange(9):
        powers = np.vander(centre + 180 * t, 2, increasing=True).astype(np.float32)
        fit = jitted_fit(zeros(2, np.float32), y.astype(np.float32), powers)
        converged.append(bool(fit.converged))
        if fit.converged:
            assert 180 * float(fit.theta["beta"][1]) == approx(slope, abs=0.3 * error), centre
            assert fit.n_parameters == 3, centre
    assert all(converged[:6])


def test_milliseconds_reach_the_function_whole_or_are_refused():
    t, y = trend()
    stamps = 1_700_000_000_000 + np.rint(180_000 * t).astype(np.int64)

    def build(theta, stamp):
        return polynomial(theta, jnp.stack([1.0, (stamp - 1_700_000_000_000) / 180_000]))

    with jax.enable_x64(False):
        fit = tbfa.Model(build).fit(zeros(2, np.float32), y, stamps)
        with pytest.raises(ValueError, match="int32 cannot hold"):
            jax.jit(lambda y: tbfa.Model(build).fit(zeros(2, np.float32), y, stamps))(y)
    assert float(fit.theta["beta"][1]) == approx(least_squares(t, y, 1)[0], rel=1e-5)


@pytest.mark.parametrize(
    ("unit", "offset", "dtype"), [(1, 1e8, np.float64), (1e-6, 0, np.float32), (1e6, 0, np.float32)]
)
def test_zeros_are_a_start_for_data_in_any_units(unit, offset, dtype):
    fit = PAPERS.fit(rough_start(0.0, dtype), (unit * B + offset).astype(dtype))
    expected = tbfa.fit(B, RANKS, tol=1e-9).log_likelihood - B.size * np.log(unit)
    assert fit.converged and fit.n_parameters == 57
    assert float(fit.log_likelihood) == approx(expected, abs=0.02)


def heavy_tailed(vector, t):
    """Three variables with a trend, a common factor and ν free."""
    mode = tbfa.Mode(jnp.full((3, 1), vector[2]), jnp.exp(vector[3]))
    return tbfa.Params(jnp.full(3, vector[0] + vector[1] * t), (mode,), jnp.exp(vector[4]))


def gamma_regression(vector, y, t):
    shape, rate = jnp.exp(vector[2]), jnp.exp(vector[2] - vector[0] - vector[1] * t)
    return jax.scipy.stats.gamma.logpdf(y, shape, scale=1 / rate)


def problem(law, rng):
    """Return a function from a map of θ to a model, a start, data and inputs."""
    t = rng.integers(-64, 65, N) / 64
    if law == "gamma":
        y = rng.gamma(3, np.exp(0.5 * t) / 3)

        def model(inner):
            return tbfa.Model.from_density(lambda u, y, t: gamma_regression(inner(u), y, t))

        return model, np.zeros(3), y, t
    normal = rng.normal(size=(N, 1)) + rng.normal(size=(N, 3))
    y = 0.5 * t[:, None] + normal / np.sqrt(rng.chisquare(4, (N, 1)) / 4)

    def model(inner):
        return tbfa.Model(lambda u, t: heavy_tailed(inner(u), t))

    return model, np.array([0, 0, 0.5, 0, 2.0]), y, t


def check_affine_change(law, dtype, seed, transform):
    """θ = A u + b, and the input is c t + d, which the intercept and the slope take up."""
    rng = np.random.default_rng(seed)
    model, start, y, t = problem(law, rng)
    y, size = y.astype(dtype), len(start)
    plain = model(lambda vector: vector)
    best = plain.fit(start, y.astype(float), t)
    errors = plain.standard_errors(best.theta, y.astype(float), t)

    digits = 6 if dtype == np.float64 else 2
    turn = np.linalg.qr(rng.normal(size=(size, size)))[0]
    matrix = (turn * 10 ** rng.uniform(-digits, digits, size)).astype(dtype)
    shift = (10 * rng.normal(size=size)).astype(dtype)
    unit = 2.0 ** rng.integers(-3 * digits, 3 * digits)
    centre = 2.0 ** rng.integers(3 * digits)

    def in_old_terms(u):
        vector = matrix @ u + shift
        return jnp.stack([vector[0] + centre * vector[1], *vector[1:]])

    units = np.where(np.arange(size) == 1, unit, 1).astype(dtype)
    changed = model(lambda u: (matrix @ u + shift) / units)
    first = np.linalg.solve(matrix.astype(float), start - shift).astype(dtype)

    def fit_and_errors(y, inputs):
        fit = changed.fit(first, y, inputs)
        return fit, changed.standard_errors(fit.theta, y, inputs, of=in_old_terms)

    fit, changed_errors = transform(fit_and_errors)(y, (unit * (t + centre)).astype(dtype))
    if fit.converged:
        estimates = in_old_terms(np.asarray(fit.theta, float))
        assert fit.n_parameters == size and not fit.at_boundary, seed
        assert float(fit.log_likelihood) == approx(best.log_likelihood, abs=0.06), seed
        assert np.abs((estimates - best.theta) / errors).max() < 0.35, seed
        np.testing.assert_allclose(changed_errors, errors, rtol=0.05, err_msg=str(seed))
    return bool(fit.converged)


@both_floats
@pytest.mark.parametrize("law", ["t", "gamma"])
def test_an_affine_change_of_theta_and_of_the_inputs_changes_nothing(law, dtype):
    assert all(check_affine_change(law, dtype, seed, lambda f: f) for seed in range(6))


@pytest.mark.slow
@both_floats
@pytest.mark.parametrize("law", ["t", "gamma"])
def test_under_jit_it_changes_nothing_or_the_fit_does_not_converge(law, dtype):
    assert sum(check_affine_change(law, dtype, seed, jax.jit) for seed in range(2)) >= 1
