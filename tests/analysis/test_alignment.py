import numpy as np
import pandas as pd
import pytest
import xarray as xr

from tbfa_jax.data.design import as_design
from tbfa_jax.data.keys import Keys, counted
from tbfa_jax.data.labelled import LabelledArray, aligned
from tbfa_jax.data.pairing import paired
from tbfa_jax.sklearn import TBFA
from tests.helpers import RANKS, B, close

DIMS, MODES = ("week", "site", "gas"), (tuple("fedcba"), tuple("vwxyz"))
CUBE = xr.DataArray(B, {"site": list(MODES[0]), "gas": list(MODES[1])}, DIMS)
WHO = Keys(("ann", "bo", "cy", "di"))


def test_axes_and_variables_are_put_in_the_fitted_order():
    mixed = CUBE.sortby("site").transpose("gas", "week", "site")
    assert (aligned(mixed, DIMS, MODES).values == B).all()
    for single in (mixed[:, 3], mixed[:, 3].T.to_pandas(), B[3]):
        assert (aligned(single, DIMS, MODES).values == B[3:4]).all()
    assert (aligned(xr.DataArray(B), DIMS, MODES).values == B).all()
    series = pd.Series([2.0, 1.0], ["b", "a"])
    assert aligned(series, DIMS[:2], [("a", "b")]).values.tolist() == [[1, 2]]


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (CUBE.drop_sel(site="c"), "'site' .* lacks 'c'"),
        (CUBE.assign_coords(gas=list("vwxyQ")), "lacks 'z', and has the unknown 'Q'"),
        (CUBE.isel(gas=[0, 0, 1, 2, 3, 4]), "'v' repeats"),
        (B[:, :4], "do not fit"),
    ],
)
def test_what_differs_is_named(data, message):
    with pytest.raises(ValueError, match=message):
        aligned(data, DIMS, MODES)


def test_values_follow_their_observations():
    series = pd.Series([9, 4, 3, 2, 1], ["spare", *WHO[::-1]])
    assert paired(series, WHO, "weights").tolist() == [1, 2, 3, 4]
    assert paired(series[1:], counted(4), "weights").tolist() == [4, 3, 2, 1]
    with pytest.warns(RuntimeWarning, match="by position"):
        assert paired(pd.Series([5, 6, 7, 8]), WHO, "weights").tolist() == [5, 6, 7, 8]
    with pytest.raises(ValueError, match="weights lacks 'ann'"):
        paired(series[:4], WHO, "weights")
    for holed in (["a", np.nan, "b", "b"], pd.Series([1, None, 2, 2], list(WHO), "Int64")):
        with pytest.raises(ValueError, match="missing for observation 'bo'"):
            paired(holed, WHO, "clusters")


def test_covariates_equal_pandas_dummies():
    dose = pd.Categorical(["low", "high", "mid", "low"], ["none", "low", "mid", "high"])
    frame = pd.DataFrame({"age": [3, 1, 4, 1], "dose": dose, "sex": list("mfmf")}, list(WHO))
    design = as_design(frame[::-1], WHO)
    used = frame.assign(dose=dose.remove_unused_categories())
    expected = pd.get_dummies(used, prefix_sep=": ", drop_first=True, dtype=float)
    assert design.names == tuple(expected) and (design.values == expected.values).all()
    assert design.terms == ((0,), (1, 2), (3,))
    new = {"sex": ["m"], "dose": ["high"], "age": [2]}
    assert as_design(new, counted(1), design).values.tolist() == [[2, 0, 1, 1]]
    for bad, message in [(new | {"sex": ["x"]}, "level 'x'"), ({"age": [2]}, "lack 'dose', 'sex'")]:
        with pytest.raises(ValueError, match=message):
            as_design(bad, counted(1), design)
    for form in (frame["age"], frame[["age"]].values, [3, 1, 4, 1], [[3], [1], [4], [1]]):
        assert as_design(form, WHO).values.tolist() == [[3], [1], [4], [1]]
    with pytest.raises(ValueError, match="'n/a' among its numbers"):
        as_design({"age": [1, 2, "n/a", 4]}, counted(4))


def test_scikit_learn_aligns_by_label():
    model = TBFA(RANKS).fit(CUBE)
    close(model.score_samples(CUBE.sortby("site")), model.score_samples(B), 1e-12)
    with pytest.raises(ValueError, match="unknown 'Q'"):
        model.transform(LabelledArray(B, DIMS, (("n",) * 200, MODES[0], tuple("vwxyQ"))))
    for names in (range(100, 130), [f"v{k}" for k in range(30)]):
        frame = pd.DataFrame(B.reshape(200, 30), columns=names)
        model = TBFA(RANKS, shape=(6, 5)).fit(frame)
        close(model.transform(frame.iloc[:, ::-1]), model.transform(frame), 1e-12)
