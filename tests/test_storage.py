import jax
import numpy as np
import pytest

import tbfa_jax as tbfa
from tests.helpers import ROOT, TRUTH, B, approx, dense_log_prob, fit_of_b

VERSION_1 = ROOT / "tests" / "reference" / "fit_version_1.npz"


def test_a_fit_comes_back_whole(tmp_path):
    tbfa.save(tmp_path / "fit", fit_of_b())
    loaded = tbfa.load(tmp_path / "fit")
    assert jax.tree.structure(loaded) == jax.tree.structure(fit_of_b())
    for new, old in zip(jax.tree.leaves(loaded), jax.tree.leaves(fit_of_b()), strict=True):
        assert new.dtype == old.dtype and (new == old).all()
    with jax.enable_x64(False):
        assert tbfa.load(tmp_path / "fit").params.mean.dtype == np.float64


def test_version_1_opens():
    result = tbfa.load(VERSION_1)
    assert result.converged and result.bic == approx(fit_of_b().bic, abs=1e-3)
    assert result.log_likelihood == approx(dense_log_prob(result.params, B).sum(), rel=1e-12)


def test_bad_files(tmp_path):
    path, arrays = tmp_path / "bad.npz", dict(np.load(VERSION_1))
    for write, message in [
        (lambda: path.write_bytes(VERSION_1.read_bytes()[:3000]), "truncated"),
        (lambda: path.write_text("a,b"), "not a tbfa_jax result"),
        (lambda: np.savez(path, x=B), "not a tbfa_jax result"),
        (lambda: np.savez(path, **{**arrays, "version": 2}), "version 2, newer"),
        (lambda: np.savez(path, **{k: v for k, v in arrays.items() if "nu" not in k}), "missing"),
    ]:
        write()
        with pytest.raises(ValueError, match=message):
            tbfa.load(path)


def test_a_failed_write_keeps_the_old_file(tmp_path):
    path = tmp_path / "fit.npz"
    tbfa.save(path, TRUTH)
    with pytest.raises(ValueError, match="pickle"):
        tbfa.save(path, TRUTH._replace(nu=np.array([{}])))
    assert tbfa.load(path).nu == 4 and list(tmp_path.iterdir()) == [path]
