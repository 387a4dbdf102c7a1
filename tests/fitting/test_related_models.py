import json

import numpy as np
import pytest
from scipy import stats
from sklearn.decomposition import PCA

import tbfa_jax as tbfa
from tests.helpers import (
    B,
    approx,
    close,
    data_file,
    dense_log_prob,
    dense_scatter,
    make_params,
    simulate,
    with_holes,
)


def test_probabilistic_pca():
    x = B.reshape(200, 30)
    result, pca = tbfa.fit(x, 3, nu=np.inf, isotropic=True), PCA(3).fit(x)
    covariance = pca.get_covariance() * 199 / 200  # scikit-learn divides by N − 1
    close(result.params.modes[0].scatter(), covariance, 1e-9)
    expected = stats.multivariate_normal(pca.mean_, covariance).logpdf(x).sum()
    assert result.log_likelihood == approx(expected, rel=1e-11)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "nu"), [("rfpca_authors_mt", None), ("mixmatrix_matrixnorm", np.inf)]
)
def test_unstructured_modes_match_other_programs(name, nu):
    file = json.loads(data_file(f"{name}.json").read_text())
    result = tbfa.fit(file["data"], (4, 3), nu=nu, isotropic=True, tol=1e-12)
    first, second = (file["Sc"], file["Sr"]) if nu is None else (file["U"], file["V"])
    assert result.log_likelihood == approx(file["loglik"], abs=1e-6)
    assert result.params.nu == approx(file.get("nu", np.inf), abs=1e-5)
    close(dense_scatter(result.params), file.get("var", 1) * np.kron(first, second), 1e-6)
    assert result.n_parameters == 20 + 15 + 10 - 1 + (nu is None)


@pytest.mark.slow
def test_a_tensor_with_an_unstructured_mode_goes_through_everything(tmp_path):
    truth = make_params((4, 2, 3), (1, 1, 1), seed=3, isotropic=(1,))
    x = with_holes(simulate(truth, 300), 0.01)
    selection = tbfa.select(x, isotropic=(False, True, False), tol=1e-9)
    result = selection.best
    assert selection.ranks == (1, 1, 1) and result.converged
    assert result.log_likelihood == approx(dense_log_prob(result.params, x).sum(), rel=1e-11)
    close(dense_scatter(result.params), dense_scatter(truth), 0.2)
    tbfa.save(tmp_path / "tensor.npz", selection)
    frames = tbfa.summary(tbfa.load(tmp_path / "tensor.npz"), x).to_frames()
    assert all((frames[f"mode {axis}"]["factor 1 s.e."] > 0).all() for axis in range(3))
    assert tbfa.factor_scores(result.params, x).shape == (300, 1, 1, 1)


@pytest.mark.slow
def test_un_death_rates():
    from tbfa_jax.io import read

    path = data_file("un_wpp2019_mx.csv")
    rates = read(path, obs="name", row=["period", "sex"], drop="country_code")
    assert rates.shape == (201, 14, 2, 22) and rates.labels[3][:3] == ("age0", "age1", "age5")
    x = np.log(rates.values)
    result = tbfa.fit(x, (3, 1, 4), isotropic=(False, True, False))
    assert result.converged
    assert result.log_likelihood == approx(dense_log_prob(result.params, x).sum(), rel=1e-7)
