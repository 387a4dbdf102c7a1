import pytest

from tbfa_jax.runtime.extras import require


def test_an_absent_package_names_its_extra():
    with pytest.raises(ImportError, match="needs absent_package, from the 'io' extra"):
        require("absent_package.part", "io")


@pytest.mark.parametrize(
    ("source", "cause"),
    [
        ("import absent_dependency", "No module named 'absent_dependency'"),
        ("from math import removed", "cannot import name 'removed'"),
        ("import math; math.removed", "AttributeError"),
        ("import broken_package.part", "No module named 'broken_package.part'"),
    ],
)
def test_a_broken_package_says_what_failed(source, cause, tmp_path, monkeypatch):
    (tmp_path / "broken_package.py").write_text(source)
    monkeypatch.syspath_prepend(tmp_path)
    with pytest.raises(ImportError, match=f"broken_package is installed, .*{cause}") as caught:
        require("broken_package", "io")
    assert "extra" not in str(caught.value)
