"""Whatever comes with an observation reaches that observation, or the call is refused."""

import functools
import pickle
import warnings
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr

import tbfa_jax as tbfa
from tbfa_jax.data.arrays import host_array
from tbfa_jax.data.dataset import gather
from tbfa_jax.data.labelled import LabelledArray, as_labelled, observation_keys
from tbfa_jax.data.pairing import paired
from tbfa_jax.io import read
from tbfa_jax.sklearn import TBFA
from tests.helpers import RANKS, B, approx, close

FILES = Path(__file__).parents[1] / "files"
RNG = np.random.default_rng(5)
AGE, ORDER, COUNTS = RNG.normal(size=200), RNG.permutation(200), RNG.integers(1, 4, 200)
X = B + 3 * AGE[:, None, None]
IDS = pd.Index(np.arange(1, 201), name="id")
CUBE = xr.DataArray(X, {"id": IDS}, ("id", "site", "gas"))
PEOPLE = pd.DataFrame({"id": IDS, "age": AGE, "count": COUNTS, "town": np.arange(200) % 24})
BY_ID = PEOPLE.set_index("id").iloc[ORDER]
MODES = [list("abcdef"), list("vwxyz")]
DAYS = pd.date_range("2020-01-01", periods=200, name="day")


def ages(data, covariates, **options):
    return gather(as_labelled(data), covariates=covariates, **options)[0].covariates[:, 0]


def analyze(data, **options):
    return tbfa.analyze(data, RANKS, n_starts=1, **options)


@pytest.mark.slow
def test_invented_labels_are_no_ids(tmp_path):
    frame = PEOPLE.iloc[ORDER]
    columns = {"covariates": frame[["age"]], "weights": frame["count"], "clusters": frame["town"]}
    analysis = analyze(X[ORDER], labels=MODES, **columns)
    assert analysis.slopes.mean() == approx(3, abs=0.15)
    assert (analysis.weights == frame["count"]).all()
    assert (analysis.clusters == pd.factorize(frame["town"])[0]).all()
    tbfa.save(tmp_path / "saved.npz", analysis)
    from_zero = frame["age"].rename_axis("id")
    for data in (
        tbfa.load(tmp_path / "saved.npz").data,
        pickle.loads(pickle.dumps(analysis.data)),
        read(X[ORDER]),
        xr.DataArray(X[ORDER], dims=("id", "site", "gas")),
    ):
        assert (ages(data, from_zero) == AGE[ORDER]).all()


def test_a_released_count_may_be_ours_or_the_users():
    old = LabelledArray(X, ("observation", "row", "column"), (tuple(map(str, range(200))), *MODES))
    assert (ages(old, PEOPLE["age"]) == AGE).all()
    with pytest.raises(ValueError, match="in doubt"):
        ages(old, PEOPLE["age"].iloc[ORDER])


def test_row_numbers_are_no_ids_and_the_advice_works():
    longer = pd.concat([PEOPLE, PEOPLE[:3].assign(id=[201, 202, 203])], ignore_index=True)
    with pytest.raises(ValueError, match=r"203 lines for 200 .*frame.set_index\('id'\)"):
        analyze(CUBE, covariates=longer[["age"]])
    assert (ages(CUBE, longer.set_index("id")[["age"]]) == AGE).all()

    long = PEOPLE.loc[PEOPLE.index.repeat(6)].reset_index(drop=True).assign(site=MODES[0] * 200)
    with pytest.raises(ValueError, match="row numbers are no ids"):
        analyze(CUBE, clusters=long["town"])
    for keys in ("id", ["site", "id"]):
        towns = paired(long[::-1].set_index(keys)["town"], observation_keys(CUBE), "clusters")
        assert (towns == PEOPLE["town"]).all()
    with pytest.raises(ValueError, match="same throughout an observation, but '1' has 'a' and 'b'"):
        ages(CUBE, long.set_index("id")["site"])

    unnamed = BY_ID["age"].rename_axis(None)
    with pytest.raises(ValueError, match=r"frame.rename_axis\('id'\).*values.to_numpy\(\)"):
        ages(CUBE, unnamed)
    assert (ages(CUBE, unnamed.rename_axis("id")) == AGE).all()
    assert (ages(CUBE[ORDER], unnamed.to_numpy()) == AGE[ORDER]).all()

    data = pd.DataFrame(X[:, 0]).iloc[ORDER[:150]]
    with pytest.raises(ValueError, match=r"values.loc\[data.index\]"):
        ages(data, PEOPLE[["age"]])
    assert (ages(data, PEOPLE[["age"]].loc[data.index]) == AGE[ORDER[:150]]).all()


@pytest.mark.slow
def test_the_readers_sorting_is_named():
    frame = pd.read_csv(FILES / "unsorted_ids.csv")
    data = read(FILES / "unsorted_ids.csv", obs="id", drop="age", shape=(6, 4))
    for column in (frame[["age"]], pl.Series(frame["age"].to_numpy())):
        with pytest.raises(ValueError, match="the reader has sorted"):
            analyze(data, covariates=column)
    with pytest.warns(RuntimeWarning, match=r"has sorted.*pandas.Index\(ids, name='id'\)"):
        ages(data, frame["age"].to_numpy())
    right = frame.sort_values("id")["age"].to_numpy()
    for values, ids in ((frame["age"].to_numpy(), frame["id"]), (right, data.labels[0])):
        assert (ages(data, pd.Series(values, pd.Index(ids, name="id"))) == right).all()
    slopes = analyze(data, covariates=frame.set_index("id")[["age"]]).slopes
    assert slopes.mean() == approx(2, abs=0.2)


INDEXES = {
    "from 0": pd.Index(range(12), name="id"),
    "from 1": pd.Index(range(1, 13), name="id"),
    "words": pd.Index([f"p{k}" for k in range(12)], name="id"),
    "floats": pd.Index(np.arange(12) / 2, name="id"),
    "float32": pd.Index((np.arange(12) / 10).astype(np.float32), name="id"),
    "days": DAYS[:12],
    "hours": pd.date_range("2020-01-01", periods=12, freq="6h", name="time"),
    "zoned": pd.date_range("2020-03-28", periods=12, freq="6h", tz="Europe/Oslo", name="time"),
    "dates": pd.Index(DAYS[:12].date, name="day"),
    "months": pd.period_range("2020-01", periods=12, freq="M", name="month"),
    "two keys": pd.MultiIndex.from_product([list("ab"), range(6)], names=["farm", "plot"]),
    "year, month": pd.MultiIndex.from_product([[2001], range(1, 13)], names=["year", "month"]),
}


def holders(frame, path):
    """The same data in each container that keeps their ids."""
    keys = list(frame.index.names)
    frame.to_csv(path)
    yield from (frame, read(frame), read(frame.reset_index(), obs=keys), read(path, obs=keys))
    yield xr.DataArray(frame)
    yield as_labelled(frame.to_numpy(), [frame.index, ["u", "v"]])


@pytest.mark.parametrize("kind", INDEXES)
@pytest.mark.filterwarnings("ignore:The lines are not in order of time")
def test_a_key_has_one_spelling(kind, tmp_path):
    truth = pd.DataFrame({"u": np.arange(12.0), "v": 1.5}, INDEXES[kind])
    series = truth["u"].sample(frac=1, random_state=1)
    for data in holders(truth.sample(frac=1, random_state=0), tmp_path / "data.csv"):
        for values in (series, xr.DataArray(series), series.to_frame()):
            assert (ages(data, values) == np.asarray(data)[:, 0]).all()


@pytest.mark.parametrize("seed", range(8))
def test_under_any_order_index_and_container_it_is_right_or_refused(seed, tmp_path):
    """Both sides come from one table, each by its own sorting, filtering and indexing."""
    rng, outcomes = np.random.default_rng(seed), set()

    def shuffled(frame):
        return frame.iloc[rng.permutation(len(frame))] if rng.random() < 0.6 else frame

    for kind in rng.choice(list(INDEXES), 6):
        keys = list(INDEXES[kind].names)
        table = shuffled(pd.DataFrame({"u": np.arange(12.0), "v": 1.5}, INDEXES[kind]))
        table = table.reset_index()
        of_data, of_values = (
            shuffled(table.drop(rng.choice(12, rng.integers(2)))) for _ in range(2)
        )
        indexed, bare = of_values.set_index(keys)["u"], of_values["u"].to_numpy()
        with warnings.catch_warnings(action="ignore"):
            samples = [
                *holders(of_data.set_index(keys), tmp_path / "data.csv"),
                of_data[["u", "v"]],
            ]
        for data in samples:
            forms = [indexed, indexed.to_frame(), xr.DataArray(indexed)]
            if not observation_keys(data).are_ids:
                forms = [of_values["u"], of_values[["u"]], xr.DataArray(of_values["u"])]
            elif len(keys) == 1:
                forms.append(indexed.rename_axis(None))
            if of_data.index.equals(of_values.index):  # then only the reader can have moved a line
                forms += [of_values["u"], bare, list(bare), pl.Series(bare), pa.array(bare)]
            for values in forms:
                with warnings.catch_warnings(record=True, action="always") as said:
                    try:
                        right = (ages(data, values) == np.asarray(data)[:, 0]).all()
                    except ValueError:
                        outcomes.add("refused")
                        continue
                # A bare array, or an index that only counts, cannot show that it is out of order.
                if not right and values is not indexed and said:
                    assert "by position" in str(said[0].message)
                    assert not observation_keys(getattr(values, "T", values)).are_ids
                    continue
                assert right, (kind, type(data), type(values))
                outcomes.add("right")
    assert outcomes == {"right", "refused"}


@pytest.mark.slow
def test_every_function_pairs_by_id():
    weights, towns, cube = BY_ID["count"], BY_ID["town"], CUBE.copy(data=B)
    result = tbfa.fit(B, RANKS, weights=COUNTS)
    params, n = result.params, COUNTS.sum()
    close(tbfa.fit(cube, RANKS, weights=weights).log_likelihood, result.log_likelihood, 1e-9)
    close(tbfa.log_likelihood(params, cube, weights=weights), result.log_likelihood, 1e-6)
    trend = tbfa.fit_regression(CUBE, BY_ID[["age"]], RANKS)
    assert trend.coefficients.mean() == approx(3, abs=0.15)
    close(trend.residuals(CUBE, BY_ID["age"]), trend.residuals(X, AGE), 1e-12)
    by_id = tbfa.standard_errors(params, n, x=cube, weights=weights, clusters=towns)
    plain = tbfa.standard_errors(params, n, x=B, weights=COUNTS, clusters=np.arange(200) % 24)
    close(by_id.mean, plain.mean, 1e-9)
    summary = tbfa.summary(result, cube, weights=weights)  # other weights would be warned of
    assert summary.title == tbfa.summary(result, B, weights=COUNTS).title
    model = TBFA(RANKS).fit(cube, sample_weight=weights)
    assert model.score(cube, sample_weight=weights) == approx(result.log_likelihood / n, rel=1e-6)


def test_no_public_function_goes_round_the_rule():
    result, key = tbfa.fit(X, RANKS), jax.random.key(0)
    params, stranger = result.params, pd.Series(1.0, IDS + 100)
    for function, arguments in (
        (tbfa.select, (CUBE,)),
        (tbfa.fit_trimmed, (CUBE, RANKS)),
        (tbfa.fit_cellwise, (CUBE, RANKS)),
        (tbfa.fit_gradient, (CUBE, RANKS)),
        (functools.partial(tbfa.fit_mixture, key=key), (CUBE, RANKS, 2)),
        (functools.partial(tbfa.select_mixture, key=key), (CUBE, RANKS)),
        (tbfa.initialize, (CUBE, RANKS)),
        (tbfa.ecme_step, (params, CUBE)),
        (tbfa.score, (params, CUBE)),
        (tbfa.hessian, (params, CUBE)),
        (tbfa.goodness_of_fit, (params, CUBE)),
        (tbfa.simulate_goodness_of_fit, (key, params, CUBE)),
        (tbfa.bootstrap, (key, params, CUBE, 5)),
        (tbfa.compare, (result, result, CUBE)),
    ):
        with pytest.raises(ValueError, match="weights lacks '1'"):
            function(*arguments, weights=stranger)


def test_new_data_pair_with_their_covariates():
    analysis = analyze(CUBE, covariates=BY_ID[["age"]])
    new = CUBE[ORDER[:9]].transpose("gas", "id", "site")
    close(analysis.adjusted(new, BY_ID).values, analysis.adjusted().values[ORDER[:9]], 1e-12)
    with pytest.raises(ValueError, match="row numbers are no ids"):
        analysis.adjusted(new, PEOPLE)


def test_lags_follow_the_order_of_time():
    smooth = B + np.roll(B, 1, 0)
    series = xr.DataArray(smooth, {"day": DAYS}, ("day", "site", "gas"))
    with pytest.warns(RuntimeWarning, match="put in order of time"):
        analysis = analyze(series[ORDER], lags=5, weights=COUNTS[ORDER])
    assert (analysis.data.values == smooth).all() and (analysis.weights == COUNTS).all()
    assert analysis.data.labels[0][0] == "2020-01-01"
    params = tbfa.fit(smooth, RANKS).params
    errors = [tbfa.standard_errors(params, 200, x=x, lags=5).mean for x in (series[ORDER], smooth)]
    close(*errors, 1e-9)


@pytest.mark.parametrize(
    ("days", "note"),
    [
        (DAYS.delete(slice(50, 100)), "1 large gap, the longest from '2020-02-19' to '2020-04-10'"),
        (DAYS[:75].repeat(2), "Dates repeat, such as '2020-01-01'"),
        (pd.Index(ORDER[:150], name="day"), "If these numbers are times"),
    ],
)
def test_uneven_time_is_noted(days, note):
    with pytest.warns(RuntimeWarning, match=note):
        gather(as_labelled(pd.DataFrame(B[:150, 0], days)), lags=3)
    gather(as_labelled(pd.DataFrame(B[:, 0], pd.bdate_range("2020", periods=200))), lags=3)


def test_a_list_of_frames_is_aligned_by_label():
    frames = [pd.DataFrame(matrix, *MODES) for matrix in B]
    mixed = [frames[0], *(f.sample(frac=1, random_state=1).iloc[:, ::-1] for f in frames[1:])]
    data = as_labelled(mixed)
    assert (data.values == B).all() and data.labels[1:] == tuple(map(tuple, MODES))
    assert (read(mixed).values == B).all()
    assert (
        host_array([f.iloc[0][:: (-1) ** k] for k, f in enumerate(frames)], "x") == B[:, 0]
    ).all()
    first, second = (xr.DataArray(f, dims=("site", "gas")) for f in mixed[:2])
    assert (host_array([first, second.T], "x") == B[:2]).all()
    with pytest.raises(ValueError, match="observation 1 lacks 'v', and has the unknown 'V'"):
        host_array([frames[0], frames[1].rename(columns={"v": "V"})], "x")
    numbered = [pd.DataFrame(B[0]), pd.DataFrame(B[1])[::-1]]
    with pytest.raises(ValueError, match=r"rename_axis\('row'\)"):
        host_array(numbered, "x")
    assert (host_array([f.rename_axis("row") for f in numbered], "x") == B[:2]).all()


def test_a_named_index_of_numbers_labels_the_observations():
    frame = pd.DataFrame(B[:, 0], pd.Index(ORDER + 1, name="subject"), MODES[1])
    data = read(frame)
    assert (data.values == B[:, 0]).all() and data.labels[0] == tuple(map(str, ORDER + 1))
    assert (ages(data, BY_ID["age"].sort_index()) == AGE[ORDER]).all()
