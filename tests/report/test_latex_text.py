import shutil

import pytest

from tbfa_jax.report.latex import escape
from tbfa_jax.report.summary import Summary
from tbfa_jax.report.table import Table
from tests.helpers import run

WORDS = ("Śląskie", "Norðurland", "µg m⁻³", "ό", "Москва", "北京", "Việt Nam", "a\u0323\u0331")


def test_signs_beyond_the_default_encoding_are_spelled_for_it():
    assert escape("m⁻³ ό") == r"m$^-$$^3$ $\acute{o}$"
    assert r"\fontencoding{T1}" in escape("ð") and escape("Ś") == "Ś"
    assert escape("北") == r"{\ifdefined\Umathchar 北\else{[}U+5317{]}\fi}"


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("pdflatex"), reason="It needs pdflatex.")
def test_any_label_compiles_under_the_stated_preamble(tmp_path):
    signs = "".join(map(chr, [*range(0x20, 0x500), *range(0x1E00, 0x2300)]))
    labels = (*WORDS, *(signs[k : k + 8] for k in range(0, len(signs), 8)))
    title = " ".join(WORDS)
    tables = {
        "short": Table(title, WORDS, {title: [1.0] * len(WORDS)}),
        "long": Table(title, labels, {"value": [1.0] * len(labels)}),
    }
    body = Summary(title, WORDS, tables).to_latex()
    preamble = r"\documentclass{article}\usepackage{booktabs,longtable}\begin{document}"
    (tmp_path / "a.tex").write_text(f"{preamble}\\listoftables\n{body}\\end{{document}}", "utf-8")
    for _ in range(2):  # the second run reads the captions back
        run(["pdflatex", "-interaction=batchmode", "a.tex"], cwd=tmp_path)
    assert b"Missing character" not in (tmp_path / "a.log").read_bytes()
