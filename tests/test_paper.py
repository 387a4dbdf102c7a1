"""The paper's published figures that need no fit, and the reproduction's own NumPy fitter."""

import numpy as np
from pytest import approx
from scipy import stats

from benchmarks.designs import accuracy_design, convergence_design, corrected_accuracy_design
from benchmarks.paper.accuracy import information_errors, published
from benchmarks.paper.maxima import papers_bfa

LAST_DIGIT = 0.001  # of the published tables


def test_the_information_gives_all_19_published_errors():
    errors = information_errors(corrected_accuracy_design(), 5000)
    assert errors.shape == (19,)
    assert errors == approx(published(5000, "IMSE"), abs=LAST_DIGIT)


def test_the_papers_constraint_alone_gives_all_but_those_of_the_row_uniquenesses():
    printed = accuracy_design()
    design = printed._replace(modes=(corrected_accuracy_design().modes[0], printed.modes[1]))
    gaps = abs(information_errors(design, 5000) - published(5000, "IMSE"))
    assert gaps[:14].max() < LAST_DIGIT and gaps[14:].max() > 10 * LAST_DIGIT


def test_the_papers_bfa_reports_the_likelihood_of_a_maximum():
    design, rng = convergence_design(), np.random.default_rng(0)
    x = design.draw(rng, 200)

    def log_likelihood(modes):
        scatter = np.kron(*(a @ a.T + np.diag(psi) for a, psi in modes))
        normal = stats.multivariate_normal(x.mean(0).ravel(), scatter)
        return normal.logpdf(x.reshape(len(x), -1)).sum()

    value, params = papers_bfa(x, design.ranks, rng)
    assert value == approx(log_likelihood(params.modes), abs=1e-6)
    # Twice the gain over the truth is about χ² on the 73 free parameters of the scatter.
    assert 0.001 < stats.chi2.cdf(2 * (value - log_likelihood(design.modes)), 73) < 0.999
