"""Each check of a derivation passes the right one, and finds five planted slips."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

import tbfa_jax as tbfa

Y = 1 + 2 * np.random.default_rng(1).standard_t(4, 60)
THETA = {"mean": 0.7, "nu": 5.0, "variance": 3.0}


def t_density(theta, y):
    return jax.scipy.stats.t.logpdf(y, theta["nu"], theta["mean"], jnp.sqrt(theta["variance"]))


STUDENT = tbfa.Model.from_density(t_density)


def score(theta, y, slip=None):
    """It is written in NumPy, as a derivation often is."""
    nu, variance, residual = theta["nu"], theta["variance"], y - theta["mean"]
    delta = residual**2 / variance
    tau = (nu + (slip != "p in tau")) / (nu + delta)
    digammas = special.digamma((nu + 1) / 2) - special.digamma(nu / 2)
    return {
        "mean": tau * residual / variance * (-1 if slip == "sign" else 1),
        "variance": (tau * delta - 1) / variance / (1 if slip == "half" else 2),
        "nu": (digammas - np.log1p(delta / nu) + 1 - tau) / 2 + (slip == "small term") * 1e-5,
    } | ({"mean": residual / variance} if slip == "no weight" else {})


@pytest.mark.parametrize(
    ("slip", "wrong"),
    [
        (None, set()),
        ("sign", {"mean"}),
        ("half", {"variance"}),
        ("small term", {"nu"}),
        ("no weight", {"mean"}),
        ("p in tau", set(THETA)),
    ],
)
def test_a_score(slip, wrong):
    check = STUDENT.check_score(THETA, functools.partial(score, slip=slip), Y)
    assert set(check.failures) == wrong and check.passed == (not wrong)
    assert all((name in repr(check).split()) == (name in wrong) for name in THETA)
    assert ("is 2 times" in repr(check)) == (slip == "half")


def hessian(theta, y, slip=None):
    """The block of the mean and the variance."""
    nu, v, r = theta["nu"], theta["variance"], y - theta["mean"]
    delta = r**2 / v
    tau = (nu + 1) / (nu + delta)
    share = delta / (nu + delta)
    of_mean = tau * ((1 if slip == "two" else 2) * share - 1) / v
    of_variance = (1 - tau * delta * (2 - share)) / (2 * v ** (1 if slip == "power" else 2))
    cross = -tau * r * (1 - share) / v**2 * (slip != "expected cross")
    lower = -cross if slip == "asymmetric" else cross
    return jnp.array([[of_mean, cross], [lower, of_variance]]) * (-1 if slip == "sign" else 1)


@pytest.mark.parametrize(
    ("slip", "wrong"),
    [
        (None, set()),
        ("two", {"mean × mean"}),
        ("power", {"variance × variance"}),
        ("expected cross", {"mean × variance"}),
        ("asymmetric", {"mean × variance"}),
        ("sign", {"mean × mean", "mean × variance", "variance × variance"}),
    ],
)
def test_a_hessian(slip, wrong):
    mine = functools.partial(hessian, slip=slip)
    check = STUDENT.check_hessian(THETA, mine, Y, order=["mean", "variance"])
    assert set(check.failures) == wrong and check.passed == (not wrong)


def test_nan_marks_what_was_not_derived():
    def padded(theta, y):
        return jnp.full((3, 3), jnp.nan).at[::2, ::2].set(hessian(theta, y))

    check = STUDENT.check_hessian(THETA, padded, Y)
    assert check.passed and "3 entries were not derived" in repr(check)
    assert not STUDENT.check_score(THETA, lambda theta, y: np.full(3, np.nan), Y).passed
    assert STUDENT.check_hessian(THETA, jax.hessian(t_density), Y).passed
    with pytest.raises(ValueError, match="3 × 3 numbers"):
        STUDENT.check_hessian(THETA, hessian, Y)


def em_step(theta, y, slip=None):
    delta = (y - theta["mean"]) ** 2 / theta["variance"]
    tau = (theta["nu"] + (slip != "p in tau")) / (theta["nu"] + delta)
    mean = y.mean() if slip == "plain mean" else tau @ y / tau.sum()
    squares = (tau ** (2 if slip == "squared weights" else 1)) @ (y - mean) ** 2
    variance = squares / (len(y) - (slip == "n - 1"))
    if slip == "overshoot":
        mean = theta["mean"] + 3 * (mean - theta["mean"])
    return theta | {"mean": mean, "variance": variance}


@pytest.mark.parametrize(
    "slip", [None, "p in tau", "plain mean", "squared weights", "n - 1", "overshoot"]
)
def test_an_em_step(slip):
    step = functools.partial(em_step, slip=slip)
    check = STUDENT.check_step(THETA, step, Y, order=["mean", "variance"])
    assert (check.passed, check.failed) == (slip is None, slip is not None)


def test_a_step_that_holds_an_entry_must_say_so():
    check = STUDENT.check_step(THETA, em_step, Y)
    assert check.failures == ("nu",) and "order=" in repr(check)


def draw(key, theta, n, slip=None):
    nu = theta["nu"] + 2 * (slip == "nu")
    noise = jax.random.normal(key, (n,)) if slip == "normal" else jax.random.t(key, nu, (n,))
    scale = theta["variance"] ** (1.0 if slip == "variance as scale" else 0.5)
    scale *= jnp.sqrt(1 - 2 / nu) if slip == "standardised" else 1
    return theta["mean"] + scale * (noise + 0.05 * (slip == "shift"))


@pytest.mark.parametrize(
    "slip", [None, "nu", "normal", "variance as scale", "standardised", "shift"]
)
def test_a_sampler(slip):
    check = tbfa.Model.from_density(t_density, functools.partial(draw, slip=slip)).check_sampler(
        THETA
    )
    assert (check.passed, check.failed) == (slip is None, slip is not None)
    assert slip != "shift" or check.failures[0] == "mean score of mean"
