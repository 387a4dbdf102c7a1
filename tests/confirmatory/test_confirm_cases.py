"""`confirm` on data as users have them: wild values, visits, short scales and small groups."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import tbfa_jax as tbfa
from tests.helpers import ROOT, approx, close

FILES = ROOT / "tests" / "files"
TWO = {"A": ["a1", "a2", "a3", "a4"], "B": ["b1", "b2", "b3", "b4"]}
VISITS = ["ar1", {"A": list("abc"), "B": list("def")}]
LOADINGS = np.kron(np.eye(2), np.linspace(0.6, 1.1, 4)[:, None])
ITEMS = LOADINGS @ [[1, 0.4], [0.4, 1]] @ LOADINGS.T + 0.5 * np.eye(8)


def items(n, seed=0):
    values = np.random.default_rng(seed).multivariate_normal(np.zeros(8), ITEMS, n)
    return pd.DataFrame(values, columns=[*TWO["A"], *TWO["B"]])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "level", "lavaans"),
    [("wild_values", "strict", -3144.68), ("nines", "scalar", -3794.32)],
)
@pytest.mark.filterwarnings("ignore:The value 99")
def test_wild_values_lead_to_no_lower_maximum(name, level, lavaans):
    frame = pd.read_csv(FILES / f"{name}.csv")
    arm = frame.pop("arm")
    confirmation = tbfa.confirm(frame, TWO, groups=arm, equal=level, nu=np.inf, kind="expected")
    assert confirmation.fit.log_likelihood == approx(lavaans, abs=0.011)
    if name == "nines":
        assert (round(confirmation.indices.chi_square, 1), round(confirmation.indices.cfi, 3)) == (
            57.8,
            0.988,
        )


@pytest.mark.slow
def test_visits_keep_the_order_of_the_file(tmp_path):
    data = tbfa.io.read(FILES / "visits.csv", obs="person", row="visit")
    confirmation = tbfa.confirm(data, VISITS)
    assert confirmation.indices.chi_square == approx(10.3, abs=0.05)
    rho = confirmation.to_frames()["correlations"].iloc[0]
    assert {rho["first"], rho["second"]} == {"follow-up", "post"}
    assert rho["estimate"] == approx(0.7, abs=0.05)
    close(
        tbfa.log_prob(confirmation.params[0], data.values).sum(),
        confirmation.fit.log_likelihood,
        1e-10,
    )
    tbfa.save(tmp_path / "kept", confirmation)
    assert repr(again := tbfa.load(tmp_path / "kept")) == repr(confirmation)
    assert again._found.data.labels[1].in_file == ("pre", "mid", "post", "follow-up")


def test_visits_in_no_known_order_are_refused():
    frame = pd.read_csv(FILES / "visits.csv")
    some_lacking = tbfa.io.read(frame.drop([0, 5]), obs="person", row="visit")
    assert some_lacking.labels[1].in_file == ("pre", "mid", "post", "follow-up")
    shuffled = tbfa.io.read(frame.sample(frac=1, random_state=0), obs="person", row="visit")
    with pytest.raises(ValueError, match=r"order in time of 'visit'.*order="):
        tbfa.confirm(shuffled, VISITS)


@pytest.mark.slow
def test_answers_on_a_skewed_scale_are_fitted_with_the_defaults():
    answers = (items(300) / np.sqrt(ITEMS.diagonal())).map(
        lambda z: np.digitize(z, [0.6, 1.2, 1.8])
    )
    confirmation = tbfa.confirm(answers, TWO)
    assert confirmation.fit.converged and "ν is held at infinity" in " ".join(
        confirmation.summary().notes
    )
    assert confirmation.indices == tbfa.confirm(answers, TWO, nu=np.inf).indices
    assert confirmation.indices.scaling > 1.1


@pytest.mark.slow
@pytest.mark.parametrize("occasions", ["unstructured", "diagonal"])
def test_strict_invariance_does_not_depend_on_the_order_of_the_occasions(occasions):
    x = np.stack([items(300), 0.5 * items(300) + items(300, 1)], 1)
    groups = np.arange(300) % 2
    x[groups == 1, 1] *= 1.5
    structure = [occasions, {"A": range(4), "B": range(4, 8)}]
    forwards, backwards = (
        tbfa.invariance(data, structure, groups, nu=np.inf).to_frame() for data in (x, x[:, ::-1])
    )
    pd.testing.assert_frame_equal(forwards, backwards, rtol=1e-3, atol=1e-6)
    assert forwards["p-value"]["strict"] < 1e-6


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:A Heywood case")
def test_a_small_group_with_heavy_tails_always_has_a_test():
    for seed in range(12):
        x = items(225, seed) / np.sqrt(np.random.default_rng(seed).chisquare(5, (225, 1)) / 5)
        table = tbfa.invariance(x, TWO, np.arange(225) < 25, nu=np.inf).to_frame()[1:]
        assert (table["scaled difference"] > 0).all() and table["p-value"].between(0, 1).all()
        assert (table["adjusted df"] <= table["df difference"] + 1e-6).all()


@pytest.mark.slow
def test_fixed_loadings_are_kept():
    x = items(300).iloc[:, :4]
    confirmation = tbfa.confirm(x, {"A": {"a1": -1, "a2": -1, "a3": None, "a4": None}}, nu=np.inf)

    def loss(theta):
        loadings = np.exp(theta[0]) * np.r_[-1, -1, theta[1:3]]
        scatter = np.outer(loadings, loadings) + np.diag(np.exp(theta[3:]))
        return -stats.multivariate_normal(x.mean(), scatter).logpdf(x).sum()

    best, frames = optimize.minimize(loss, np.r_[0, -1, -1, np.zeros(4)]), confirmation.to_frames()
    assert (
        confirmation.fit.log_likelihood == approx(-best.fun, abs=1e-5)
        and confirmation.indices.df == 3
    )
    np.testing.assert_allclose(frames["loadings"]["estimate"], np.r_[-1, -1, best.x[1:3]], 1e-3)
    assert frames["factors"]["deviation"][0] == approx(np.exp(best.x[0]), rel=1e-3)
    marker = tbfa.confirm(x, {"A": dict.fromkeys(x) | {"a1": 1}}, nu=np.inf)
    free = tbfa.confirm(x, {"A": list(x)}, nu=np.inf)
    assert marker.fit.log_likelihood == approx(free.fit.log_likelihood, abs=1e-6)
    assert confirmation.compare(free).pvalue == approx(
        confirmation.compare(marker).pvalue, rel=1e-4
    )


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_degrees_of_freedom_count_moments_whatever_the_data():
    x = items(200)
    plain = tbfa.confirm(x, TWO, nu=np.inf).indices
    scaled = tbfa.confirm(x * [1e6, 1, 1, 1e-6, 1, 1, 1, 1], TWO, nu=np.inf).indices
    np.testing.assert_allclose(scaled, plain, rtol=1e-5, atol=1e-7)
    total = tbfa.confirm(x.assign(b4=x.iloc[:, :7].sum(axis=1)), TWO, nu=np.inf).indices
    few = tbfa.confirm(x, TWO, groups=np.arange(200) < 7, nu=np.inf).indices
    assert (total.df, few.df) == (19, 38) and np.isnan([total.pvalue, few.pvalue]).all()


@pytest.mark.parametrize("blank", ["", " ", None, np.nan])
def test_a_blank_label_is_no_group(blank):
    groups = pd.Series(["a"] * 80 + ["b"] * 80 + [blank] * 40)
    with pytest.raises(ValueError, match=r"missing for (40 observations|observation 160 and 39)"):
        tbfa.confirm(items(200), TWO, groups=groups)


def test_an_item_that_a_group_never_answered_is_named():
    x, groups = items(200), np.repeat(["a", "b"], 100)
    x.loc[groups == "b", "a3"] = np.nan
    with pytest.raises(ValueError, match="no value of 'a3' in the group 'b'"):
        tbfa.confirm(x, TWO, groups=groups)
