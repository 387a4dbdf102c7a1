import ast
import graphlib
import re
import sys
import zipfile

import pytest

from tests.helpers import ROOT, run, run_python

# The lowest first. The names in one group do not import each other.
LAYERS = [
    {"version", "moved", "pickling"},
    {"runtime"},
    {"numerics"},
    {"report"},
    {"data"},
    {"model", "replicates"},
    {"solver", "inference"},
    {"checks"},
    {"custom"},
    {"fitting"},
    {"studies"},
    {"analysis"},
    {"confirmatory"},
    {"storage", "io", "plot", "datasets", "sklearn", "numpyro"},
    {"cli"},
    {"__main__", "__init__"},
]
LEVELS = {name: level for level, names in enumerate(LAYERS) for name in names}
PACKAGE = ROOT / "tbfa_jax"
CORE = {"jax", "numpy", "optax", "scipy", "tbfa_jax", "tqdm", *sys.stdlib_module_names}
OPTIONAL = {"threads.py": {"threadpoolctl"}}  # it works without it


def imports(path):
    """Yield all that a file imports, but for the plots that a method imports when it is called."""
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            prefix = f"{node.module}." if hasattr(node, "module") else ""
            for name in (prefix + alias.name for alias in node.names):
                if not (node.col_offset and name.startswith("tbfa_jax.plot")):
                    yield name


def test_imports_point_down_the_layers():
    for path in PACKAGE.rglob("*.py"):
        own = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        for package, *rest in (name.split(".") for name in imports(path)):
            if LEVELS[own] < LEVELS["io"]:
                assert package in CORE | OPTIONAL.get(path.name, set()), path
            if package == "tbfa_jax" and rest[0] != own:
                assert LEVELS[rest[0]] < LEVELS[own], (path, rest)


def sort_by_imports(package):
    """Raises a CycleError that names the files of a circle."""
    files = {
        ".".join(path.relative_to(package.parent).with_suffix("").parts).removesuffix(
            ".__init__"
        ): path
        for path in package.rglob("*.py")
    }
    graph = {
        module: {name if name in files else name.rpartition(".")[0] for name in imports(path)}
        for module, path in files.items()
    }
    return list(graphlib.TopologicalSorter(graph).static_order())


def test_no_files_import_each_other(tmp_path):
    assert "tbfa_jax.cli.main" in sort_by_imports(PACKAGE)
    (circle := tmp_path / "circle").mkdir()
    (circle / "a.py").write_text("from circle import b")
    (circle / "b.py").write_text("if TYPE_CHECKING:\n    from circle.a import A")
    with pytest.raises(graphlib.CycleError):
        sort_by_imports(circle)


def test_no_file_reads_the_private_members_of_another():
    protocols = {"_replace", "_asdict", "_fields", "_make", "_batch_shape"}  # of tuples and NumPyro
    for path in PACKAGE.rglob("*.py"):
        nodes = list(ast.walk(ast.parse(path.read_text("utf-8"))))
        own = {node.name for node in nodes if isinstance(node, ast.FunctionDef)}
        own |= {node.id for node in nodes if isinstance(node, ast.Name)}
        read = {
            node.attr
            for node in nodes
            if isinstance(node, ast.Attribute)
            and re.match("_[a-z]", node.attr)
            and ast.unparse(node.value) not in ("self", "super()")
        }
        assert read <= own | protocols, path


def test_a_modes_solver_knows_nothing_of_the_rest_of_the_solver():
    names = {name for path in (PACKAGE / "solver/mode").glob("*.py") for name in imports(path)}
    assert not [n for n in names if n.startswith("tbfa_jax.solver") and ".mode." not in n]


def test_the_code_and_the_derivation_have_the_same_equations():
    code = "".join(path.read_text("utf-8") for path in PACKAGE.rglob("*.py"))
    derived = re.findall(r"\\tag\{([\d.]+)\}", (ROOT / "docs/algorithm.md").read_text("utf-8"))
    assert set(re.findall(r"[Ee]q\. (\d+\.\d+)", code)) == set(derived)


def test_import_starts_nothing_and_needs_no_extra():
    run_python("""
import sys, jax
from jax._src import xla_bridge
before = dict(jax.config.values)
import tbfa_jax
[getattr(tbfa_jax, name) for name in tbfa_jax.__all__]
assert not xla_bridge.backends_are_initialized()
assert all(jax.config.values[name] == value for name, value in before.items())
assert not {"pandas", "matplotlib", "sklearn", "numpyro", "tensorly"} & set(sys.modules)
""")


def test_the_wheel_runs_outside_the_checkout_and_names_a_missing_extra(tmp_path):
    run([sys.executable, "-m", "build", "--wheel", "--no-isolation", "--outdir", tmp_path])
    zipfile.ZipFile(next(tmp_path.glob("*.whl"))).extractall(tmp_path)
    assert (tmp_path / "tbfa_jax" / "py.typed").exists()
    script = """
import os, sys
sys.modules.update(dict.fromkeys(["tensorly", "pandas", "matplotlib", "sklearn", "numpyro"]))
import tbfa_jax
assert tbfa_jax.__file__.startswith(os.getcwd())
[getattr(tbfa_jax, name) for name in tbfa_jax.__all__]
open("x.csv", "w").write("a,b\\n1,2")
t = tbfa_jax
uses = "t.datasets.load_serology()", "t.io.read('x.csv')", "t.plot.convergence({})"
for use in (*uses, "import tbfa_jax.sklearn", "import tbfa_jax.numpyro"):
    try:
        exec(use)
    except ImportError as error:
        print(error)
"""
    named = re.findall(r"the '(\w+)' extra", run_python(script, cwd=tmp_path).stdout)
    assert named == ["datasets", "io", "plot", "sklearn", "numpyro"]
