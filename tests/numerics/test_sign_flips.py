"""The tail of a quadratic form in signs, against lists and draws of them."""

import itertools

import numpy as np
import pytest

from tbfa_jax.inference.term_tests import flip_pvalue
from tests.helpers import approx


def share_at_least_as_large(scores, signs):
    return np.mean(((signs @ scores) ** 2).sum(1) >= (scores.sum(0) ** 2).sum() - 1e-9)


def test_a_few_signs_are_listed():
    scores = np.random.default_rng(0).normal(0.3, size=(9, 4))
    signs = np.array(list(itertools.product([1, -1], repeat=9)))
    assert flip_pvalue(scores, scores, np.ones(9)) == share_at_least_as_large(scores, signs)


@pytest.mark.parametrize(("n", "p", "shift"), [(60, 3, 0.15), (25, 200, 0.08), (200, 30, 0.04)])
def test_many_signs_agree_with_draws(n, p, shift):
    rng = np.random.default_rng(0)
    scores = rng.normal(shift, size=(n, p))
    drawn = share_at_least_as_large(scores, rng.choice([1.0, -1.0], (40_000, n)))
    assert 0.001 < drawn < 0.5
    assert flip_pvalue(scores, scores, np.ones(n)) == approx(drawn, rel=0.15, abs=0.002)


@pytest.mark.parametrize("n", [5, 40])
def test_copies_are_repeated_rows(n):
    scores, copies = np.random.default_rng(0).normal(0.2, size=(n, 6)), np.arange(n) % 4
    rows = np.repeat(scores, copies, 0)
    expected = flip_pvalue(rows, rows, np.ones(len(rows)))
    assert flip_pvalue(scores, scores, 1.0 * copies) == approx(expected, rel=1e-9)


def test_a_form_that_no_sign_changes_is_no_evidence():
    assert flip_pvalue(np.eye(30), np.eye(30), np.ones(30)) == 1
