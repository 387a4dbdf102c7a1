"""Series, profile intervals, simulated tests and the sampler's check, where each is weakest."""

import time

import jax
import jax.numpy as jnp
import numpy as np

import tbfa_jax as tbfa
from benchmarks import data, model_waits
from benchmarks.measuring import timed

REPLICATES = 400
_SPEEDS = {"speeds": np.array([0.0, 1.5])}


def _scaled(params, scale):
    first, *others = params.modes
    first = tbfa.Mode(first.loadings * jnp.sqrt(scale), first.uniquenesses * scale)
    return params._replace(modes=(first, *others))


def _cell_scatters(law):
    diagonals = [(mode.loadings**2).sum(1) + mode.uniquenesses for mode in law.modes]
    return diagonals[0] if len(diagonals) == 1 else jnp.outer(*diagonals)


def _with_volatility(law_of):
    """The scatter of `law_of(theta)` is scaled as in GARCH(1, 1), by the residuals' mean square."""

    def build(theta, scale):
        return _scaled(law_of(theta), scale)

    def update(theta, scale, x):
        law = build(theta, scale)
        squares = (jnp.nan_to_num(x) - law.mean) ** 2 / _cell_scatters(law)
        news, memory, rest = jax.nn.softmax(jnp.append(theta["speeds"], 0.0))
        return rest + (memory + news * jnp.where(jnp.isnan(x), 1, squares).mean()) * scale

    return tbfa.Model.recursive(build, update, lambda theta: 1.0)


def _autoregression():
    """That of docs/recipes.md."""

    def build(theta, before):
        city = before.mean(0, keepdims=True)
        mean = theta["mean"] + city @ theta["B1"].T + (before - city) @ theta["B2"].T
        return tbfa.from_unconstrained(theta | {"mean": mean})

    def update(theta, before, today):
        return jnp.where(jnp.isnan(today), build(theta, before).mean, today) - theta["mean"]

    return tbfa.Model.recursive(build, update, lambda theta: 0 * theta["mean"])


def _one_step(model, start, x, n):
    """Fit the first n steps, and return the log-density of each later one given its past."""
    fit = model.fit(start, x[:n])
    assert fit.converged
    return np.asarray(model.log_prob(fit.theta, x))[n:]


def _ridge_residuals(flat, n):
    """Return each cell's residuals from a vector autoregression, with a ridge for each cell."""
    from sklearn.linear_model import RidgeCV

    centred = np.nan_to_num(flat - np.nanmean(flat[:n], 0))
    before, residuals = np.vstack([0 * centred[:1], centred[:-1]]), flat.copy()
    for cell in residuals.T:
        seen = np.flatnonzero(~np.isnan(cell[:n]))
        cell -= RidgeCV(np.logspace(-1, 3, 9)).fit(before[seen], cell[seen]).predict(before)
    return residuals


def _vector_factors(flat):
    """Return the t factor model of the flattened data, with BIC's number of factors."""
    return tbfa.select(flat[~np.isnan(flat).all(1)], [range(2, 25, 2)]).best.params


def _vector_volatility(flat, n):
    best = _vector_factors(flat[:n])

    def law_of(theta):
        return _scaled(best._replace(nu=jnp.exp(theta["log_nu"])), jnp.exp(theta["log_scale"]))

    start = _SPEEDS | {"log_scale": 0.0, "log_nu": np.log(best.nu)}
    return _one_step(_with_volatility(law_of), start, flat, n)


def _vector_autoregression(flat, n):
    residuals = _ridge_residuals(flat, n)
    return np.asarray(tbfa.log_prob(_vector_factors(residuals[:n]), residuals[n:]))


def _gain(differences):
    """The error is from the means of ten runs of time."""
    means = [run.mean() for run in np.array_split(differences, 10)]
    return f"{differences.mean():+.2f} ± {np.std(means, ddof=1) / 10**0.5:.2f}"


def _series(name, x, ranks, model, more, peer):
    n, flat = len(x) * 4 // 5, x.reshape(len(x), -1)
    static = tbfa.fit(x[:n][~np.isnan(flat[:n]).all(1)], ranks).params
    seconds, ours = timed(lambda: _one_step(model, tbfa.to_unconstrained(static) | more, x, n))
    plain, vectors = np.asarray(tbfa.log_prob(static, x[n:])), peer(flat, n)
    return {
        "Data": name,
        "Recursive tBFA": f"{ours.mean():.2f}",
        "Static tBFA": f"{plain.mean():.2f}",
        "Gain": _gain(ours - plain),
        "Vector peer": f"{vectors.mean():.2f}",
        "Gain over it": _gain(ours - vectors),
        "Time of the fit": f"{seconds:.0f} s",
    }


def series():
    returns, volatility = data.returns().values, _with_volatility(tbfa.from_unconstrained)
    air, slopes = data.air_quality(), {"B1": np.eye(6) / 2, "B2": np.eye(6) / 2}
    return [
        _series("Returns", returns, (2, 3), volatility, _SPEEDS, _vector_volatility),
        _series("Beijing", air, (3, 2), _autoregression(), slopes, _vector_autoregression),
    ]


def _random_effect(theta):
    """The four rows of an observation share an effect, and the three columns are independent."""
    loading = theta["loading"] if "loading" in theta else jnp.exp(theta["log_between"] / 2)
    rows = tbfa.Mode(jnp.full((4, 1), loading), 1.0)
    columns = tbfa.Mode(jnp.zeros((3, 0)), jnp.exp(theta["log_psi"]))
    return tbfa.Params(jnp.zeros((4, 3)), (rows, columns), jnp.exp(theta["log_nu"]))


_REST = {"log_psi": np.zeros(3), "log_nu": np.log(5.0)}


def profile_coverage():
    model, rows = tbfa.Model(_random_effect), []

    def between(theta):
        return jnp.exp(theta["log_between"])

    @jax.jit
    def replicate(key, truth):
        x = model.sample(key, _REST | {"log_between": jnp.log(truth)}, 50)
        fit = model.fit(_REST | {"log_between": -1.0}, x)
        limits = [
            model.confidence_intervals(fit.theta, x, method=method, of=between)
            for method in ("profile", "wald")
        ]
        return fit.at_boundary, *((low <= truth) & (truth <= high) for low, high in limits)

    for truth in (0.005, 0.02, 0.1):
        keys = jax.random.split(jax.random.key(0), REPLICATES)
        shares = np.mean([replicate(key, truth) for key in keys], 0)
        names = "On the boundary", "Profile covers", "Wald covers"
        rows.append(
            {"Variance": truth} | {k: f"{v:.1%}" for k, v in zip(names, shares, strict=True)}
        )
    return rows


def boundary_test():
    model, start, held = tbfa.Model(_random_effect), _REST | {"loading": 0.5}, {"loading": 0.0}
    pvalues = []
    for seed in range(REPLICATES):
        x = model.sample(seed, start | held, 50)
        fits = model.fit(start, x, fixed=held), model.fit(start, x)
        options = {"models": (model, model), "fixed": held, "replicates": 99}
        test = tbfa.compare(*fits, x, key=REPLICATES + seed, **options)
        pvalues.append([test.pvalue, tbfa.compare(*fits).pvalue])
    simulated, by_chi_square = (np.array(pvalues) <= 0.05).mean(0)
    return [{"The simulated test rejects": f"{simulated:.1%}", "χ²": f"{by_chi_square:.1%}"}]


def sampler_alarms():
    rows, model = [], tbfa.Model(_random_effect)
    for nu in (1.0, 5.0):
        theta = _REST | {"loading": 0.7, "log_nu": np.log(nu)}
        alarms = sum(model.check_sampler(theta, seed).failed for seed in range(100))
        rows.append({"ν": nu, "False alarms in 100 keys": alarms})
    return rows


def profile_cost():
    model, x = model_waits.readme_model(), model_waits.readme_sample()
    began = time.process_time()
    theta = model.fit(model_waits.START, x).theta
    first = time.process_time() - began
    for rho in theta["rho"] + np.linspace(-0.1, 0.1, 20):
        assert model.fit(theta, x, fixed={"rho": rho}).converged
    points = time.process_time() - began - first
    model.confidence_intervals(theta, x, method="profile", only="rho")
    interval = time.process_time() - began - first - points
    seconds = {"A first fit": first, "20 points of a profile": points, "An interval": interval}
    return [{name: f"{value:.2f} s" for name, value in seconds.items()}]


CASES = {
    "series": series,
    "profile-coverage": profile_coverage,
    "boundary-test": boundary_test,
    "sampler-alarms": sampler_alarms,
    "profile-cost": profile_cost,
}
