"""Series, profile intervals, simulated tests and the sampler's check, where each is weakest."""

import time

import jax
import jax.numpy as jnp
import numpy as np
from sklearn.linear_model import RidgeCV

import tbfa_jax as tbfa
from benchmarks import data, model_waits

REPLICATES = 400


def _scaled(params, scale):
    first, *others = params.modes
    first = tbfa.Mode(first.loadings * jnp.sqrt(scale), first.uniquenesses * scale)
    return params._replace(modes=(first, *others))


def _cell_scatters(law):
    diagonals = [(mode.loadings**2).sum(1) + mode.uniquenesses for mode in law.modes]
    return diagonals[0] if len(diagonals) == 1 else jnp.outer(*diagonals)


def _series_model(law_of, shape):
    """`law_of(theta, last)` is the law at a scale of 1, after the centred observation `last`."""

    def build(theta, state):
        return _scaled(law_of(theta, state["last"]), state["scale"])

    def update(theta, state, x):
        law = build(theta, state)
        residuals = jnp.where(jnp.isnan(x), 0, jnp.nan_to_num(x) - law.mean)
        size = jnp.where(jnp.isnan(x), 1, residuals**2 / _cell_scatters(law)).mean()
        news, memory, rest = jax.nn.softmax(jnp.append(theta["speeds"], 0.0))
        scale = rest + (memory + news * size) * state["scale"]
        return {"scale": scale, "last": law.mean + residuals - theta.get("mean", 0)}

    return tbfa.Model.recursive(build, update, lambda theta: {"scale": 1, "last": jnp.zeros(shape)})


def _static(theta, last):
    return tbfa.from_unconstrained(theta)


def _autoregressive(theta, last):
    city = last.mean(0, keepdims=True)
    mean = theta["mean"] + city @ theta["B1"].T + (last - city) @ theta["B2"].T
    return tbfa.from_unconstrained(theta | {"mean": mean})


def _one_step(model, start, x, n):
    """Fit the first n steps, and return the log-density of each later one given its past."""
    fit = model.fit(start | {"speeds": np.array([0.0, 1.5])}, x[:n])
    assert fit.converged
    return np.asarray(model.log_prob(fit.theta, x))[n:], int(fit.n_parameters)


def _ridge_residuals(flat, n):
    """Return each cell's residuals from a vector autoregression, with a ridge for each cell."""
    centred = np.nan_to_num(flat - np.nanmean(flat[:n], 0))
    before, residuals = np.vstack([0 * centred[:1], centred[:-1]]), flat.copy()
    for cell in residuals.T:
        seen = np.flatnonzero(~np.isnan(cell[:n]))
        cell -= RidgeCV(np.logspace(-1, 3, 9)).fit(before[seen], cell[seen]).predict(before)
    return residuals


def _vector_peer(flat, n):
    """A t factor model with BIC's number of factors, whose scale then follows the same rule."""
    rows = flat[:n][~np.isnan(flat[:n]).all(1)]
    best = tbfa.select(rows, [range(2, 21, 2)]).best.params

    def law_of(theta, last):
        law = best._replace(nu=jnp.exp(theta["log_nu"]))
        return _scaled(law, jnp.exp(theta["log_scale"]))

    model = _series_model(law_of, best.mean.shape)
    start = {"log_scale": 0.0, "log_nu": np.log(best.nu)}
    return _one_step(model, start, flat, n)[0], best.modes[0].loadings.shape[1]


def series():
    rows, slopes = [], {"B1": np.eye(6) / 2, "B2": np.eye(6) / 2}
    for name, x, ranks, has_slopes in (
        ("Returns", data.returns().values, (2, 3), False),
        ("Beijing", data.air_quality(), (3, 2), True),
    ):
        n, flat = len(x) * 4 // 5, x.reshape(len(x), -1)
        static = tbfa.fit(x[:n][~np.isnan(flat[:n]).all(1)], ranks).params
        model = _series_model(_autoregressive if has_slopes else _static, x.shape[1:])
        began = time.perf_counter()
        ours, count = _one_step(
            model, tbfa.to_unconstrained(static) | (slopes if has_slopes else {}), x, n
        )
        seconds = time.perf_counter() - began
        peer, factors = _vector_peer(_ridge_residuals(flat, n) if has_slopes else flat, n)
        plain = np.asarray(tbfa.log_prob(static, x[n:]))

        def gain(other, ours=ours):
            means = [block.mean() for block in np.array_split(ours - other, 10)]
            return f"{(ours - other).mean():+.2f} ± {np.std(means, ddof=1) / 10**0.5:.2f}"

        rows.append(
            {
                "Data": name,
                "Recursive tBFA": f"{ours.mean():.2f} ({count} parameters, {seconds:.0f} s)",
                "Static tBFA": f"{plain.mean():.2f}",
                "Gain": gain(plain),
                "Vector peer": f"{peer.mean():.2f} ({factors} factors)",
                "Gain over it": gain(peer),
            }
        )
    return rows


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
