"""Every example in the README, the docs and the notebooks runs, and the site builds."""

import json
import re
import shlex
import sys

import matplotlib.pyplot as plt
import pytest

import tbfa_jax as tbfa
from benchmarks.paper.__main__ import main as reproduce
from tbfa_jax.cli.main import main
from tests.helpers import ROOT, data_file, run

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
RECIPES = ROOT / "docs" / "recipes.md"


def blocks(text):
    return re.findall(r"^```(python|sh)\n(.*?)^```", text, re.S | re.M)


def examples(page):
    return blocks(page.read_text("utf-8"))


def is_excerpt(shown, printed):
    """A line "..." stands for any lines. Versions of JAX may round a last decimal differently."""
    decimal = r"-?\d+\.\d+"
    pattern = "".join(
        r"(?:.*\n)*?"
        if line.strip() == "..."
        else f"({decimal})".join(map(re.escape, re.split(decimal, line))) + r"\n"
        for line in shown.splitlines()
    )
    found = re.search(f"^{pattern}", printed + "\n", re.M)
    return bool(found) and all(
        abs(float(a) - float(b)) < 1.5 * 10.0 ** -len(a.split(".")[1])
        for a, b in zip(re.findall(decimal, shown), found.groups(), strict=True)
    )


@pytest.fixture(autouse=True)
def _in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    plt.close("all")


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [p for p in PAGES if examples(p) and p != RECIPES], ids=lambda page: page.name
)
def test_examples(page, capsys):
    names = {}
    set_up = examples(ROOT / "docs" / "index.md") if page.parent.name == "docs" else []
    for language, code in set_up + examples(page):
        if language == "python":
            exec(compile(code, page.name, "exec"), names)
        for line in code.splitlines():
            if language == "sh" and line.startswith("tbfa "):
                assert main(shlex.split(line, comments=True)[1:]) == 0
    if page.name == "README.md":
        (shown,) = re.findall(r"^```text\n(.*?)^```", page.read_text("utf-8"), re.S | re.M)
        assert is_excerpt(shown, capsys.readouterr().out)


@pytest.mark.parametrize(
    "recipe", RECIPES.read_text("utf-8").split("\n## ")[1:], ids=lambda text: text.split("\n")[0]
)
@pytest.mark.slow
def test_each_recipe_runs_alone(recipe, capsys):
    if "TBFA_DATA" in recipe:
        data_file("beijing_daily.csv")
    names = {}
    for _, code in examples(ROOT / "docs" / "index.md") + blocks(recipe):
        exec(compile(code, RECIPES.name, "exec"), names)
    for shown in re.findall(r"^```text\n(.*?)^```", recipe, re.S | re.M):
        assert is_excerpt(shown, capsys.readouterr().out)


@pytest.mark.parametrize(
    ("shown", "expected"),
    [
        ("a 0.124\n...\nc 3", True),
        ("a 0.126", False),
        ("a 0.123\nc 3", False),
        ("c 3\n...\nb 2", False),
    ],
)
def test_an_excerpt_must_be_what_was_printed(shown, expected):
    assert is_excerpt(shown, "a 0.123\nb 2\nc 3") == expected


@pytest.mark.parametrize("page", [*PAGES, ROOT / "CONTRIBUTING.md"], ids=lambda page: page.name)
def test_no_link_is_dead(page):
    """Sphinx checks the anchors, but sees neither the README nor CONTRIBUTING.md."""
    targets = re.findall(r"\]\((?!http)([\w./-]+)[)#]", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


@pytest.mark.parametrize("path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda p: p.stem)
@pytest.mark.filterwarnings("ignore:FigureCanvasAgg is non-interactive")
@pytest.mark.slow
def test_notebooks(path, monkeypatch):
    for name in ("100_Portfolios_10x10.CSV", "state_anxiety.csv"):
        if name in path.read_text("utf-8"):
            data_file(name)
    monkeypatch.setenv("TBFA_QUICK", "1")
    cells = json.loads(path.read_text("utf-8"))["cells"]
    code = [cell for cell in cells if cell["cell_type"] == "code"]
    outputs = [output for cell in code for output in cell["outputs"]]
    assert any("image/png" in output.get("data", {}) for output in outputs)
    assert not any(output.get("name") == "stderr" for output in outputs)  # it shows local paths
    assert not any(output["output_type"] == "error" for output in outputs)
    names = {}
    for cell in code:
        exec(compile("".join(cell["source"]), path.name, "exec"), names)
    axes = [ax for number in plt.get_fignums() for ax in plt.figure(number).axes]
    panels = [ax for ax in axes if ax.get_label() != "<colorbar>"]
    assert panels and all(ax.get_title() and ax.get_xlabel() for ax in panels)


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("convergence", r"Data1 \| auto \| [3-6] \("),
        ("robustness", r"tBFA \| 0\.[789]\d \(0\.8\)"),
        ("accuracy", r"\| 500 \| 25 \| .* \| 0\.9\d\d \|"),
        ("track", r"541\.76 \(541\.76\)[\s\S]*tBFA \| 2, 1 \(2, 1\)"),
        ("returns", r"6\.28 \(6\.29\)"),
    ],
)
@pytest.mark.slow
def test_quick_reproduction(name, expected, capsys):
    if name in ("track", "returns"):
        data_file({"track": "track_men_1984.csv", "returns": "100_Portfolios_10x10.CSV"}[name])
    reproduce(["--quick", name])
    assert re.search(expected, capsys.readouterr().out)


@pytest.mark.slow
def test_the_site_builds_without_warnings(tmp_path):
    run([sys.executable, "-m", "sphinx", "-W", "-q", ROOT / "docs", tmp_path])
    reference = (tmp_path / "api.html").read_text("utf-8")
    assert all(f'id="tbfa_jax.{name}"' in reference for name in tbfa.__all__)
