import io
import stat
import tracemalloc
import zipfile

import jax
import numpy as np
import pytest

import tbfa_jax as tbfa
from tbfa_jax.replicates.checkpoint import Checkpoint
from tests.helpers import ROOT, TRUTH

PARAMS = ROOT / "tests" / "released" / "0.1.0" / "params.npz"
MEAN = "result.mean.npy"


def rezip(source, target, method=zipfile.ZIP_DEFLATED, **changes):
    with zipfile.ZipFile(source) as old, zipfile.ZipFile(target, "w", method) as new:
        for name, content in ({n: old.read(n) for n in old.namelist()} | changes).items():
            new.writestr(name, content)
    return target


def same(a, b):
    pairs = zip(jax.tree.leaves(a), jax.tree.leaves(b), strict=True)
    return all(x.dtype == y.dtype and np.array_equal(x, y) for x, y in pairs)


def damaged(content):
    """Cuts and flipped bits anywhere, and a flip in each byte of the list of entries."""
    rng, listing = np.random.default_rng(0), content.index(b"PK\x01\x02")
    for end in [0, 1, len(content) - 1, *rng.integers(len(content), size=50)]:
        yield content[:end]
    for place in [*range(200), *rng.integers(listing, size=400), *range(listing, len(content))]:
        changed = bytearray(content)
        changed[place] ^= 1 << int(rng.integers(8))
        yield changed


@pytest.mark.slow
@pytest.mark.parametrize("compressed", [False, True])
@pytest.mark.parametrize("kind", ["result", "checkpoint"])
def test_damage_is_reported_or_changes_nothing(kind, compressed, tmp_path):
    # The mean is longer than zipfile's buffer, so a partial read would not reach its checksum.
    path, mean = tmp_path / "file.npz", np.random.default_rng(0).normal(size=(60, 50))
    if kind == "result":
        expected, read = jax.device_get(TRUTH._replace(mean=mean)), tbfa.load
        tbfa.save(path, expected)
    else:
        expected, read = [mean, mean[:, 0], np.arange(60)], lambda p: Checkpoint(p, {}).stored
        Checkpoint(path, {}).write([expected])
    content = (rezip(path, tmp_path / "zipped.npz") if compressed else path).read_bytes()
    path.write_bytes(content)
    assert same(read(path), expected)
    narrowed = [] if compressed else [content.replace(b"(60, 50)", b"(20, 50)")]
    for changed in [*narrowed, *damaged(content)]:
        path.write_bytes(changed)
        try:
            loaded = read(path)
        except ValueError as error:
            assert "damaged" in str(error).replace(str(path), "")
        else:
            assert same(loaded, expected)


@pytest.mark.parametrize("shape", [(2, 5), (10**6, 10**6)])
def test_a_wrong_shape_under_a_right_checksum(shape, tmp_path):
    entry = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        entry, {"descr": "<f8", "fortran_order": False, "shape": shape}
    )
    path = rezip(PARAMS, tmp_path / "file.npz", **{MEAN: entry.getvalue() + bytes(6 * 5 * 8)})
    with pytest.raises(ValueError, match=r"damaged: the size of result\.mean"):
        tbfa.load(path)


def test_a_huge_entry_is_never_inflated(tmp_path):
    entry, expected = io.BytesIO(), tbfa.load(PARAMS)
    np.save(entry, np.zeros(10**7))
    unused = rezip(PARAMS, tmp_path / "unused.npz", **{"extra.npy": entry.getvalue()})
    used = rezip(PARAMS, tmp_path / "used.npz", **{MEAN: entry.getvalue()})
    understated = tmp_path / "understated.npz"
    understated.write_bytes(
        used.read_bytes().replace(entry.tell().to_bytes(4, "little"), (368).to_bytes(4, "little"))
    )
    tracemalloc.start()
    try:
        assert same(tbfa.load(unused), expected)
        with pytest.raises(ValueError, match="implausible"):
            tbfa.load(used)
        with pytest.raises(ValueError, match="damaged"):
            tbfa.load(understated)
        assert tracemalloc.get_traced_memory()[1] < 10**7
    finally:
        tracemalloc.stop()


def test_a_method_without_a_bound_is_refused(tmp_path):
    with pytest.raises(ValueError, match="other than deflate"):
        tbfa.load(rezip(PARAMS, tmp_path / "file.npz", zipfile.ZIP_BZIP2))


@pytest.mark.parametrize("mode", [0o600, 0o664, 0o444])
def test_saving_over_a_file_keeps_its_permissions(mode, tmp_path):
    path, plain = tmp_path / "file.npz", tmp_path / "plain"
    tbfa.save(path, TRUTH)
    plain.touch()
    assert path.stat().st_mode == plain.stat().st_mode
    path.chmod(mode)
    tbfa.save(path, TRUTH._replace(nu=9.0))
    assert stat.S_IMODE(path.stat().st_mode) == mode and tbfa.load(path).nu == 9


def test_numpy_reads_exactly_the_documented_entries(tmp_path):
    tbfa.save(tmp_path / "file.npz", tbfa.load(PARAMS))
    with np.load(tmp_path / "file.npz") as new, np.load(PARAMS) as old:
        assert same(dict(new), dict(old)) and list(new) == list(old)
