import functools
import json

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.spatial import distance

import tbfa_jax as tbfa
from tbfa_jax.cli.main import main
from tests.helpers import approx, close, data_file, dense_log_prob, dense_scatter, reference

LAVAAN = reference("lavaan_cfa_hs1939")
SCORES = pd.DataFrame(LAVAAN["data"])
SCHOOL = SCORES.pop("school")
THREE = {"visual": ["x1", "x2", "x3"], "textual": ["x4", "x5", "x6"], "speed": ["x7", "x8", "x9"]}


@functools.cache
def by_school():
    return tbfa.invariance(SCORES, THREE, SCHOOL, nu=np.inf)


@pytest.mark.slow
@pytest.mark.parametrize("level", LAVAAN["models"])
def test_lavaans_models(level):
    lavaan = LAVAAN["models"][level]
    confirmation = (
        tbfa.confirm(SCORES, THREE, nu=np.inf) if level == "single" else by_school()[level]
    )
    assert confirmation.fit.log_likelihood == approx(lavaan["fit"]["logl"], abs=1e-6)
    assert confirmation.fit.n_parameters == lavaan["fit"]["npar"]
    names = [
        "chisq",
        "df",
        "pvalue",
        "cfi",
        "tli",
        "rmsea",
        "rmsea.ci.lower",
        "rmsea.ci.upper",
        "srmr",
    ]
    groups = {} if level == "single" else {"groups": SCHOOL, "equal": level}
    plain = tbfa.confirm(SCORES, THREE, nu=np.inf, kind="expected", **groups).indices
    np.testing.assert_allclose(plain[:-1], [lavaan["fit"][name] for name in names], 1e-5)
    robust, mlr = confirmation.indices, lavaan["fit_mlr"]
    np.testing.assert_allclose(
        [robust.chi_square / robust.scaling, robust.cfi, robust.tli, robust.rmsea],
        [mlr[name] for name in ("chisq.scaled", "cfi.robust", "tli.robust", "rmsea.robust")],
        1e-4,
    )
    assert robust.chi_square == plain.chi_square
    frames = confirmation.to_frames()
    columns = {"estimate": "est", "error": "se_robust", "standardized": "std_all"}
    columns["standardized s.e."] = "std_all_se_robust"
    estimates = pd.DataFrame(lavaan["estimates"])
    loadings = estimates.query("op == '=~'")[list(columns.values())]
    np.testing.assert_allclose(frames["loadings"][list(columns)], loadings, atol=1e-4)
    if level in ("scalar", "strict"):
        means = estimates.query("op == '~1' and group == 2 and lhs in @THREE")[["est", "se_robust"]]
        np.testing.assert_allclose(frames["means"][["estimate", "error"]], means, atol=1e-4)
    largest = confirmation.modification_indices()[:5]
    for row, expected in zip(
        largest.to_dict("records"), lavaan["modification_indices"], strict=True
    ):
        assert {row["first"], row["second"]} == {expected["lhs"], expected["rhs"]}
        close([row["statistic"], row["expected change"]], [expected["mi"], expected["epc"]], 1e-4)
    if tests := lavaan.get("score_tests_of_equalities"):
        statistics = confirmation.modification_indices(equalities=True)["statistic"][:5]
        close(list(statistics), [test["X2"] for test in tests], 1e-4)


@pytest.mark.slow
def test_differences_are_near_lavaans_and_the_table_is_kept(tmp_path):
    fits = [model["fit"] | model["fit_mlr"] for model in list(LAVAAN["models"].values())[1:]]
    chi, df, scaling = np.array([[f["chisq"], f["df"], f["chisq.scaling.factor"]] for f in fits]).T
    table = by_school().to_frame()
    close(table["scaled difference"][1:], np.diff(chi) * np.diff(df) / np.diff(df * scaling), 0.1)
    test = by_school()["scalar"].compare(by_school()["metric"])
    assert test.pvalue == approx(table["p-value"]["scalar"], rel=1e-9)
    tbfa.save(tmp_path / "table", by_school())
    again = tbfa.load(tmp_path / "table")
    assert repr(again) == repr(by_school()) and repr(again["strict"]) == repr(by_school()["strict"])


@pytest.mark.slow
def test_following_an_index_gains_about_as_much_and_order_does_not_matter():
    ids = pd.Index([f"p{k}" for k in range(len(SCORES))], name="id")
    school = SCHOOL.set_axis(ids).sample(frac=1, random_state=0)
    options = {"groups": school, "equal": "scalar", "free": {"intercepts": "x3"}, "nu": np.inf}
    partial, whole = tbfa.confirm(SCORES.set_axis(ids), THREE, **options), by_school()["scalar"]
    assert partial.indices.df == whole.indices.df - 1
    index = whole.modification_indices(equalities=True).iloc[0]
    gain = whole.indices.chi_square - partial.indices.chi_square
    assert index["first"] == "x3" and gain == approx(index["statistic"], rel=0.1)


@pytest.mark.slow
def test_clusters_of_copies_change_no_test():
    """Each observation twice, as a cluster, has the evidence of each once."""
    lavaan, n = LAVAAN["models"]["single"], len(SCORES)
    twice = pd.concat([SCORES] * 2, ignore_index=True)
    confirmation = tbfa.confirm(twice, THREE, nu=np.inf, clusters=np.arange(2 * n) % n)
    scaled = confirmation.indices.chi_square / confirmation.indices.scaling
    assert scaled == approx(lavaan["fit_mlr"]["chisq.scaled"], rel=2 / n)
    assert confirmation.indices.cfi == approx(lavaan["fit_mlr"]["cfi.robust"], abs=1e-3)


@pytest.mark.slow
def test_a_heywood_case_is_named_and_labels_stay_text(tmp_path):
    scores = SCORES.rename(columns={"x7": "<b>x7"})
    noise = np.random.default_rng(0).normal(size=len(scores))
    scores["<b>x7"] = scores["x8"] + scores["x9"] + 0.1 * noise
    with pytest.warns(RuntimeWarning, match="Heywood case: the uniqueness of '<b>x7'"):
        confirmation = tbfa.confirm(scores, THREE | {"speed": ["<b>x7", "x8", "x9"]}, nu=np.inf)
    assert confirmation.fit.converged and np.isnan(
        confirmation.to_frames()["uniquenesses"]["error"][6]
    )
    (page,) = confirmation.export(tmp_path / "confirmation.html")
    assert "&lt;b&gt;x7" in page.read_text("utf-8") and "<b>x7" not in page.read_text("utf-8")
    assert len(confirmation.export(tmp_path / "confirmation.csv")) == 7


@pytest.mark.parametrize(
    ("structure", "options", "message"),
    [
        (THREE | {"speed": ["x7", "x8", "x10"]}, {}, "'speed' names 'x10'"),
        (THREE | {"speed": ["x7", "x8"]}, {}, "No factor of 'variable' has 'x9'"),
        (["ar1", "ar1"], {}, "an entry for each of the axes"),
        ("ar2", {}, "'unstructured', 'ar1'"),
        (THREE, {"correlated": [("x1", "y")]}, "correlated names 'x1', 'y'"),
        (THREE, {"correlated": ["x1", "x2"]}, "pairs of two"),
        (THREE, {"equal": "metric"}, "needs groups"),
        (THREE, {"groups": ["a"] * 301}, "only 'a'"),
        (THREE, {"groups": SCHOOL, "equal": "metric", "free": ["y"]}, "free names 'y'"),
        (THREE, {"groups": SCORES["x1"] == SCORES["x1"].min()}, "no variation .* 'True'"),
        (
            THREE | {"textual": ["x4", "x5", "x6", "x7", "x8"], "speed": ["x9"]},
            {"nu": np.inf},
            "not identified.*'speed'",
        ),
    ],
)
def test_what_is_wrong_is_named(structure, options, message):
    with pytest.raises(ValueError, match=message):
        tbfa.confirm(SCORES, structure, **options)


@pytest.mark.slow
def test_a_tensor_with_holes_a_cross_loading_and_a_residual_pair():
    pattern = np.array([[1, 1, 1, 0.5, 0, 0, 0], [0, 0, 0, 1, 1, -1, 1]]).T
    items = pattern @ [[1, 0.4], [0.4, 1]] @ pattern.T + np.eye(7)
    items[0, 5] = items[5, 0] = items[0, 5] + 0.4
    lags = np.abs(np.arange(3)[:, None] - np.arange(3))
    modes = tuple(map(tbfa.Mode.from_scatter, (0.6**lags, items, np.where(lags, -0.2, 1.0))))
    x = np.array(tbfa.sample(jax.random.key(0), tbfa.Params(np.ones((3, 7, 3)), modes, 5.0), 300))
    x[:5, 0, 1, 2] = np.nan
    structure = ["ar1", {"f": range(4), "g": range(3, 7)}, "exchangeable"]
    confirmation = tbfa.confirm(x, structure, correlated=[(0, 5)])
    (params,), frames = confirmation.params, confirmation.to_frames()
    close(confirmation.fit.log_likelihood, dense_log_prob(params, x).sum(), 1e-10)
    assert confirmation.indices.df == (5 + 28 + 5) - (1 + 17 + 1)
    assert (
        confirmation.indices.pvalue
        == approx(stats.chi2.sf(confirmation.indices[0] / confirmation.indices.scaling, 19))
        and confirmation.indices.pvalue > 0.01
    )
    truths = {"loadings": pattern.T[pattern.T != 0], "correlations": [0.6, 0.4, -0.2]}
    for name, truth in (truths | {"residual pairs": [0.4]}).items():
        assert (abs(frames[name]["estimate"] - truth) < 3.5 * frames[name]["error"]).all()
    # The scores of an observation with a hole, from the dense covariance of factors and cells.
    loadings, rho = 0 * pattern, frames["correlations"]["estimate"][1]
    loadings.T[pattern.T != 0] = frames["loadings"]["estimate"]
    first, _, last = (np.asarray(mode.scatter()) for mode in params.modes)
    seen = ~np.isnan(y := (x[0] - params.mean).ravel())
    cross = np.kron(np.kron(first, [[1, rho], [rho, 1]] @ loadings.T), last)[:, seen]
    expected = cross @ np.linalg.solve(dense_scatter(params)[np.ix_(seen, seen)], y[seen])
    close(confirmation.factor_scores().values[0].ravel(), expected, 1e-8)


@pytest.mark.slow
def test_state_anxiety_by_drug():
    frame = pd.read_csv(data_file("state_anxiety.csv")).dropna()
    frame = frame[frame.duplicated("person", keep=False)]
    cells = frame.drop(columns=["study", "drug"])
    data = tbfa.io.read(cells, obs="person", row="occasion")
    items = data.labels[2]
    structure = ["unstructured", {"calm": items[:10], "tense": items[10:]}]
    table = tbfa.invariance(data, structure, frame.groupby("person")["drug"].first()).to_frame()
    expected = [-11798.199, -11817.445, -11852.565, -11904.108]
    np.testing.assert_allclose(table["log-likelihood"], expected, rtol=0, atol=0.01)
    assert table["parameters"].tolist() == [168, 150, 114, 93]
    pooled = tbfa.confirm(data, structure).fit
    assert pooled.log_likelihood == approx(-11926.528, abs=0.01) and pooled.n_parameters == 84


def test_the_command_takes_a_structure_from_a_file(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    SCORES.assign(school=SCHOOL).to_csv("scores.csv", index=False)
    (tmp_path / "s.toml").write_text("".join(f"{f} = {json.dumps(v)}\n" for f, v in THREE.items()))
    words = ["confirm", "scores.csv", "--structure", "s.toml", "--nu", "inf"]
    assert main([*words, "--drop", "school", "--json", "--save", "kept", "--export", "t.tex"]) == 0
    (printed,) = json.loads(capsys.readouterr().out)["tables"]["fit"]["chi-square"]
    assert printed == approx(LAVAAN["models"]["single"]["fit"]["chisq"], rel=1e-6)
    assert tbfa.load("kept").indices.chi_square == printed and (tmp_path / "t.tex").exists()
    assert main([*words, "--groups", "school", "--equal", "weak"]) == 2
    assert main([*words, "--save", "s.toml"]) == 2
    (tmp_path / "s.toml").write_text("visual =~ x1 + x2 + x3")
    assert main(words) == 2
    error = capsys.readouterr().err
    assert "'metric'" in error and "overwritten" in error and "not a structure" in error


@pytest.mark.slow
def test_a_target_by_labels_orders_the_factors_and_is_kept(tmp_path):
    backwards = dict(reversed(THREE.items()))
    analysis = tbfa.analyze(SCORES, 3, nu=np.inf, rotation="target", target=backwards, n_starts=1)
    zeros = np.where(np.kron(np.eye(3)[::-1], np.ones((3, 1))), np.nan, 0)
    options = {"standardize": True, "target": zeros}
    loadings = analysis.estimates()["loadings 0"]
    rotated = tbfa.rotate(analysis.params, "target", **options).standardized_loadings[0]
    close(loadings.estimate.values, rotated, 1e-7)
    assert np.abs(rotated).argmax(1).tolist() == [2, 2, 2, 1, 1, 1, 0, 0, 0]
    # The resamples share no formula with the errors.
    again = analysis.bootstrap(jax.random.key(0), 60).estimates()["loadings 0"]
    assert 0.8 < np.median(again.error.values / loadings.error.values) < 1.25
    tbfa.save(tmp_path / "kept", analysis)
    assert str(tbfa.load(tmp_path / "kept").summary()) == str(analysis.summary())
    shown = tbfa.plot.loadings(analysis).axes[0].images[0].get_array()
    close(np.asarray(shown), rotated, 1e-7)

    other = tbfa.analyze(SCORES.iloc[:, ::-1], 3, nu=np.inf, n_starts=1)
    lavaan = other.estimates()["loadings 0"].estimate.values[::-1]
    cosines = 1 - distance.cdist(np.transpose(rotated), lavaan.T, "cosine")
    close(analysis.congruence(other)["variable"].values, cosines, 1e-6)
    with pytest.raises(ValueError, match=r"must have shape \(9, 3\)"):
        tbfa.analyze(SCORES, 3, nu=np.inf, rotation="target", target=zeros[:, :2], n_starts=1)
