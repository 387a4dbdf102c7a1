"""BFA under one-sided OC outliers: which maximum each fit finds, on the same samples."""

import numpy as np
from scipy.linalg import null_space
from scipy.stats import ortho_group

import tbfa_jax as tbfa
from benchmarks import baseline
from benchmarks.designs import SITUATIONS, convergence_design
from benchmarks.paper.robustness import PUBLISHED, SHARES, repetition_keys

# Orthonormal bases of the complement of the loadings. `contaminate` uses the first.
BASES = {
    "QR": lambda a, rng: np.linalg.qr(a, "complete").Q[:, a.shape[1] :],
    "SVD": lambda a, rng: null_space(a.T),
    "random": lambda a, rng: null_space(a.T) @ ortho_group.rvs(len(a) - a.shape[1], 1, rng),
}
CASES = [("QR", 0.005), ("QR", 0.02), ("QR", 0.09), ("SVD", 0.09), ("random", 0.09)]
TIE = 1.0  # log-likelihoods this close count as one maximum
FAR = 2.0  # at 9%, the two kinds of maximum differ in their error by more than this factor


def papers_bfa(x, ranks, rng, tol=1e-8, max_iter=1000):
    """The baseline's PX-ECME, start, floor and stopping rule at ν = ∞: (log-likelihood, params).

    All weights are then 1, so the covariance of the cells is all that an iteration needs.
    """
    n, p, residual = len(x), x[0].size, x - x.mean(0)
    covariance = np.tensordot(residual, residual, (0, 0)) / n
    col, row = (
        baseline.Side(rng.standard_normal((d, q)), np.ones(d), side)
        for side, (d, q) in enumerate(zip(x.shape[1:], ranks, strict=True))
    )
    value = -np.inf
    for _ in range(max_iter):
        scatter = np.einsum("aibj,ij->ab", covariance, row.precision()) / len(row.psi)
        col = baseline.ecme_mode(col, scatter)
        scatter = np.einsum("aibj,ab->ij", covariance, col.precision()) / len(col.psi)
        row = baseline.ecme_mode(row, scatter)
        log_det = len(row.psi) * col.log_det + len(col.psi) * row.log_det
        distance = len(col.psi) * np.vdot(scatter, row.precision())
        previous, value = value, -n / 2 * (p * np.log(2 * np.pi) + log_det + distance)
        if abs(1 - previous / value) < tol:
            break
    modes = tuple(tbfa.Mode(mode.loadings, mode.psi) for mode in (col, row))
    return value, tbfa.Params(x.mean(0), modes, np.inf)


def _sample(key, truth, clean, share, basis, rng):
    """The robustness table's sample, with the outliers' shifts moved into another basis."""
    x, unshifted = (
        np.asarray(tbfa.contaminate(key, truth, clean, share, "oc", *limits))
        for limits in (SITUATIONS["III"], (0, 0))
    )
    loadings = (np.asarray(mode.loadings) for mode in truth.modes)
    col, row = (BASES[basis](a, rng) @ BASES["QR"](a, rng).T for a in loadings)
    return unshifted + col @ (x - unshifted) @ row.T


def _group(errors, leads, members):
    """How many, their mean error, and how far `auto` lies above them."""
    if not members.any():
        return "0"
    lead = "{:z.0f} ({:z.0f} to {:z.0f})".format(*np.quantile(leads[members], [0.5, 0, 1]))
    return f"{members.sum()}; {errors[members].mean():.1f}; {lead}"


def run(quick):
    truth, means, groups = convergence_design().params(), [], []
    samples = [(b, tbfa.sample(a, truth, 1000)) for a, b in repetition_keys(2 if quick else 50).T]
    for basis, share in CASES[2:3] if quick else CASES:
        rng, results = np.random.default_rng(0), []
        for key, clean in samples:
            x = _sample(key, truth, clean, share, basis, rng)
            auto, (value, params) = tbfa.fit(x, (3, 3), nu=np.inf), papers_bfa(x, (3, 3), rng)
            errors = tbfa.scatter_error(auto.params, truth), tbfa.scatter_error(params, truth)
            results.append((*errors, float(auto.log_likelihood) - value, int(auto.status)))
        ours, theirs, leads, status = np.transpose(results)
        case = {"Basis": basis, "Outliers": f"{100 * share:g}%"}
        counts = (leads > TIE).sum(), (abs(leads) <= TIE).sum(), (leads < -TIE).sum()
        means.append(
            case
            | {
                "Published": PUBLISHED["oc", "BFA"].split()[5 + SHARES.index(share)],
                "`auto`": f"{ours.mean():.1f}",
                "Random start": f"{theirs.mean():.1f}",
                "The higher of the two": f"{np.where(leads > 0, ours, theirs).mean():.1f}",
                "`auto` higher, tied, lower": "{}, {}, {}".format(*counts),
                "`auto` not converged": np.count_nonzero(status),
            }
        )
        if share == 0.09:
            far = theirs > FAR * ours
            groups.append(
                case | {"Far": _group(theirs, leads, far), "Near": _group(theirs, leads, ~far)}
            )
    yield "Mean errors, and the samples by which log-likelihood is higher", means
    yield "Random starts: how many; their mean error; the lead of `auto`, median (range)", groups
