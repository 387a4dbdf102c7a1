"""Methods that flatten the matrix. Each sees standardised training data, (N, p), and no more."""

import warnings
from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize, special, stats

from tbfa_jax.model.params import max_rank

FACTORS = (1, 2, 3, 4, 6, 8, 11, 15, 20, 26, 33, 41)
TOL = 0.05  # of the log-likelihood of a whole training set
_MOST_STEPS, _LEAST_UNIQUENESS = 300, 1e-8
_ROUNDS = 6  # of reweighting, in the t with a ridge


class Law(NamedTuple):
    """A multivariate t, which is normal if ν is infinite."""

    mean: np.ndarray
    scatter: np.ndarray
    nu: float

    def log_density(self, x):
        root = np.linalg.cholesky(self.scatter)
        white = linalg.solve_triangular(root, (x - self.mean).T, lower=True).T
        standard = stats.multivariate_t(np.zeros(len(root)), df=self.nu)
        return standard.logpdf(white) - np.log(np.diag(root)).sum()

    def transform(self, x):
        """Fill the missing cells with their conditional means."""
        precision, residuals = np.linalg.inv(self.scatter), np.nan_to_num(x - self.mean)
        for r, missing in zip(residuals, np.isnan(x), strict=True):
            r[missing] = -np.linalg.solve(
                precision[np.ix_(missing, missing)], precision[missing] @ r
            )
        return self.mean + residuals


def _folds(n, ordered):
    return np.array_split(np.arange(n) if ordered else np.random.default_rng(0).permutation(n), 5)


def _radial(delta, p, nu):
    """The log-density but for its determinant, summed over the distances, for each ν."""
    if np.isinf(nu).all():
        return np.array([-(delta + p * np.log(2 * np.pi)).sum() / 2])
    constant = special.gammaln((nu + p) / 2) - special.gammaln(nu / 2) - p / 2 * np.log(nu * np.pi)
    return len(delta) * constant - (nu + p) / 2 * np.log1p(delta / nu[:, None]).sum(1)


class _Factors(NamedTuple):
    mean: np.ndarray
    loadings: np.ndarray
    psi: np.ndarray
    nu: float

    def posterior(self, x):
        """The factors' means and scatter, the distances, and the log-determinant."""
        r, scaled = x - self.mean, self.loadings / self.psi[:, None]
        inner = np.eye(scaled.shape[1]) + self.loadings.T @ scaled
        scatter, projected = np.linalg.inv(inner), r @ scaled
        means = projected @ scatter
        delta = (r * r) @ (1 / self.psi) - (means * projected).sum(1)
        return means, scatter, delta, np.linalg.slogdet(inner)[1] + np.log(self.psi).sum()

    def log_likelihood(self, x):
        *_, delta, log_det = self.posterior(x)
        return _radial(delta, x.shape[1], np.array([self.nu]))[0] - len(x) * log_det / 2


def _by_em(x, fit, nus):
    """Parameter-expanded ECME, with ν the best of a grid."""
    (n, p), last = x.shape, -np.inf
    for step in range(_MOST_STEPS):
        means, scatter, delta, log_det = fit.posterior(x)
        if not step % 5:
            values = _radial(delta, p, nus) - n * log_det / 2
            nu, gain, last = nus[values.argmax()], values.max() - last, values.max()
            if gain < TOL:
                break
        tau = (1 + p / nu) / (1 + delta / nu)
        shares = tau / tau.sum()
        r, f = x - (mean := shares @ x), means - shares @ means
        cross = r.T @ (weighted := f * shares[:, None])
        root = np.linalg.cholesky(f.T @ weighted + scatter * n / tau.sum())
        loadings = cross @ np.linalg.inv(root).T
        psi = np.maximum(shares @ (r * r) - (loadings**2).sum(1), _LEAST_UNIQUENESS)
        fit = _Factors(mean, loadings, psi, nu)
    return fit._replace(nu=nu)


def factor_analysis(x, ordered, nus):
    """FA or tFA. Factors are added until two numbers in a row predict the folds no better."""
    (n, p), fits, scores = x.shape, [], []
    _, values, axes = np.linalg.svd(x / n**0.5, full_matrices=False)
    for q in (q for q in FACTORS if q <= min(max_rank(p, isotropic=False), n // 2)):
        noise = (values[q:] ** 2).sum() / (p - q)  # the start is probabilistic PCA
        loadings = axes[:q].T * np.sqrt(values[:q] ** 2 - noise)
        fits.append(fit := _by_em(x, _Factors(x.mean(0), loadings, np.full(p, noise), 0), nus))
        folds = _folds(n, ordered)
        scores.append(sum(_by_em(np.delete(x, k, 0), fit, nus).log_likelihood(x[k]) for k in folds))
        if len(scores) - np.argmax(scores) > 2:
            break
    mean, loadings, psi, nu = fits[np.argmax(scores)]
    return Law(mean, loadings @ loadings.T + np.diag(psi), nu)


def _ridged(x, ridge):
    """The mean and the weighted scatter, shrunk to its diagonal. τ is from left-out distances."""
    tau, p = np.ones(len(x)), x.shape[1]
    for _ in range(_ROUNDS):
        shares = tau / tau.sum()
        r = x - (mean := shares @ x)
        moment = (r.T * shares) @ r
        scatter = (1 - ridge) * moment + ridge * np.diag(np.diag(moment))
        root = np.linalg.cholesky(scatter)
        delta = (linalg.solve_triangular(root, r.T, lower=True) ** 2).sum(0)
        # Sherman and Morrison's formula, with the mean also taken without the observation.
        left_out = delta / (1 - shares) / (1 - shares - (1 - ridge) * shares * delta)
        tau = 1 / (5 + p * left_out / np.median(left_out))  # any ν well below p gives much the same
    return mean, scatter, root


def _best_tails(delta, p):
    """Minus the log-likelihood of these distances, at the best scale and ν; and those two."""

    def loss(logs):
        scale, nu = np.exp(logs)
        constant = special.gammaln((nu + p) / 2) - special.gammaln(nu / 2)
        radial = (nu + p) / 2 * np.log1p(delta / scale / nu).mean()
        return radial + p / 2 * np.log(nu * scale) - constant

    start = np.log([np.median(delta) / p, 5])
    found = optimize.minimize(loss, start, bounds=[(None, None), (-1, 10)])
    return found.fun * len(delta), *np.exp(found.x)


def t_with_ridge(x, ordered):
    """The ridge, the scale and ν maximise the likelihood of five held-out folds."""

    def held_out(logit):
        distances, half_log_det = [], 0
        for fold in _folds(len(x), ordered):
            mean, _, root = _ridged(np.delete(x, fold, 0), special.expit(logit))
            white = linalg.solve_triangular(root, (x[fold] - mean).T, lower=True)
            distances.append((white**2).sum(0))
            half_log_det += len(fold) * np.log(np.diag(root)).sum()
        loss, scale, nu = _best_tails(np.concatenate(distances), x.shape[1])
        return loss + half_log_det, scale, nu

    logit = optimize.minimize_scalar(
        lambda logit: held_out(logit)[0], bounds=(-14, 5), options={"xatol": 0.1}
    ).x
    (_, scale, nu), (mean, scatter, _) = held_out(logit), _ridged(x, special.expit(logit))
    return Law(mean, scale * scatter, nu)


def ledoit_wolf(x):
    from sklearn.covariance import LedoitWolf

    fitted = LedoitWolf().fit(x)
    return Law(fitted.location_, fitted.covariance_, np.inf)


def iterative_imputer(x):
    """On complete training data it would stop after one round. It gets its default of ten."""
    from sklearn.experimental import enable_iterative_imputer  # noqa: F401
    from sklearn.impute import IterativeImputer

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        imputer = IterativeImputer(max_iter=1).fit(x)
    imputer.imputation_sequence_ *= 10  # every round would fit the same regressions
    return imputer


PEERS = {
    "tFA": lambda x, ordered: factor_analysis(x, ordered, np.geomspace(1, 200, 50)),
    "FA": lambda x, ordered: factor_analysis(x, ordered, np.array([np.inf])),
    "t with a ridge": t_with_ridge,
    "Ledoit–Wolf": lambda x, ordered: ledoit_wolf(x),
    "IterativeImputer": lambda x, ordered: iterative_imputer(x),
}
