"""How often the 5% tests of fit reject: under the model, and under each kind of misfit."""

import functools
import warnings

import jax
import numpy as np

import tbfa_jax as tbfa

REPLICATES = 400
LEVEL = 0.05
NU = 5.0
MOST_HOLES = 8  # the rare observation with more is left out, so that one program serves all
TESTS = ("mode 0", "mode 1", "separability", "tails", "independence")
SMALL = (6, 5), (2, 1)


@functools.cache
def _root(d, q):
    """Of a scatter with standard normal loadings, and uniquenesses from 0.5 to 1.5."""
    rng = np.random.default_rng([d, q])
    loadings = rng.normal(size=(d, q))
    return np.linalg.cholesky(loadings @ loadings.T + np.diag(rng.uniform(0.5, 1.5, d)))


def _coloured(noise, ranks):
    for axis, q in enumerate(ranks, 1):
        noise = np.moveaxis(np.tensordot(noise, _root(noise.shape[axis], q), (axis, 1)), -1, axis)
    return noise


def _times(factors, x):
    return (x.T * factors).T


def _heavy(rng, x, nu=NU):
    return x if np.isinf(nu) else _times(rng.gamma(nu / 2, 2 / nu, len(x)) ** -0.5, x)


def _autoregression(noise, rho):
    for n in range(1, len(noise)):
        noise[n] = rho * noise[n - 1] + np.sqrt(1 - rho**2) * noise[n]
    return noise


def _scattered_holes(rng, shape):
    return rng.uniform(size=shape) < 0.1


def _lost_row(rng, shape):
    holes = np.zeros(shape, bool)
    holes[: shape[0] // 2, 0] = True
    return holes


def _rates(draw, ranks, holes=None, sampled=False, nu=None):
    """Percentages of rejections. `draw` makes a sample from a generator."""
    rng, rejected = np.random.default_rng(0), []
    for _ in range(REPLICATES):
        x, options, weights = draw(rng), {}, None
        if holes is not None:
            x[holes(rng, x.shape)] = np.nan
            options["max_missing"] = MOST_HOLES
            x[np.isnan(x).reshape(len(x), -1).sum(1) > MOST_HOLES] = np.nan
        if sampled:
            weights = rng.lognormal(0, 0.5, len(x))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # fits that stop early count as they are
            params = tbfa.fit(x, ranks, nu=nu, weights=weights, **options).params
        tests = tbfa.goodness_of_fit(params, x, sampling_weights=weights, **options)
        rejected.append([jax.device_get(tests.pvalues.get(name, np.nan)) for name in TESTS])
    columns = zip(TESTS, np.transpose(rejected), strict=True)
    return {
        k: "" if np.isnan(p).all() else f"{100 * np.mean(~(p >= LEVEL)):.1f}" for k, p in columns
    }


def _level(design, n, note="", true_nu=NU, **options):
    shape, ranks = design

    def draw(rng):
        return _heavy(rng, _coloured(rng.normal(size=(n, *shape)), ranks), true_nu)

    name = f"{' × '.join(map(str, shape))}, q = {', '.join(map(str, ranks))}"
    return {"Design": name, "N": n, "Data": note or "t", **_rates(draw, ranks, **options)}


def levels():
    variants = {
        "t": {},
        "Gaussian": {"true_nu": np.inf},
        "Gaussian, `nu=inf`": {"true_nu": np.inf, "nu": np.inf},
        "t, 10% holes": {"holes": _scattered_holes},
        "t, a row missing in half": {"holes": _lost_row},
    }
    rows = [_level(SMALL, n, note, **how) for n in (50, 500) for note, how in variants.items()]
    return [
        *rows,
        _level(SMALL, 500, "t, sampling weights", sampled=True),
        *(_level(((10,), (2,)), n) for n in (50, 500)),
        *(_level(((10,), (2,)), n, "t, 10% holes", holes=_scattered_holes) for n in (50, 500)),
        _level(((30, 30), (2, 2)), 40),
        _level(((60,), (2,)), 50),
    ]


def power(n=500):
    shape, ranks = SMALL

    def normal(rng):
        return rng.normal(size=(n, *shape))

    def weak_factor(axis):
        def draw(rng):
            x = _coloured(normal(rng), ranks)
            signs = np.expand_dims((-1.0) ** np.arange(shape[axis]), (0, 2 - axis))
            scores = _coloured(normal(rng), (0, ranks[1]) if axis == 0 else (ranks[0], 0))
            return _heavy(rng, x + 0.5 * signs * np.take(scores, [0], axis + 1))

        return draw

    def tied_cells(rng):
        noise = normal(rng)
        noise[:, 0, 0] = 0.5 * noise[:, 1, 1] + np.sqrt(0.75) * noise[:, 0, 0]
        return _heavy(rng, _coloured(noise, ranks))

    def scaled(factors):
        return lambda rng: _times(factors(rng), _coloured(normal(rng), ranks))

    def serial(make):
        return lambda rng: _heavy(rng, _coloured(make(rng), ranks))

    def clusters(rng):
        return np.sqrt(0.95) * normal(rng) + np.sqrt(0.05) * normal(rng)[::5].repeat(5, 0)

    def volatility(rng):
        tau = np.sort(rng.gamma(NU / 2, 2 / NU, n))
        return tau[_autoregression(rng.normal(size=n), 0.3).argsort().argsort()] ** -0.5

    cases = {
        "One more factor in mode 0": (weak_factor(0), None),
        "One more factor in mode 1": (weak_factor(1), None),
        "Two whitened cells correlate 0.5": (tied_cells, None),
        "t data, `nu=inf`": (serial(normal), np.inf),
        "Gaussian, a fifth 3 times as wide": (scaled(lambda r: 1 + 2 * (r.random(n) < 0.2)), None),
        "Laplace: an exponential variance": (scaled(lambda r: r.exponential(size=n) ** 0.5), None),
        "AR(1) of 0.05": (serial(lambda rng: _autoregression(normal(rng), 0.05)), None),
        "Sorted clusters of 5, correlation 0.05": (serial(clusters), None),
        "Volatility with AR(1) of 0.3": (scaled(volatility), None),
    }
    return [{"Misfit": name, **_rates(draw, ranks, nu=nu)} for name, (draw, nu) in cases.items()]


CASES = {"test-levels": levels, "test-power": power}
