import contextlib
import io

import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import stats

import tbfa_jax as tbfa
from tbfa_jax import plot
from tests.helpers import RANKS, ROOT, B, approx, close, fit_of_b, heywood_sample

ODD = ["<script>alert(1)</script>", r"$\frac{$", "_hidden", "a\x1b[31m", "=1+1", "007"]
LABELS = {"case": [f"{ODD[n % 6]}{n}" for n in range(200)], "<b>$x^$": ODD, "year": list("abcde")}


@pytest.mark.slow
def test_summary_holds_the_functions_values_and_escapes_labels():
    result = fit_of_b()
    summary = tbfa.summary(result, B, LABELS)
    frames = summary.to_frames()
    assert list(frames["mode 0"].index) == ODD
    close(frames["mode 0"]["factor 2"].values, tbfa.rotate(result.params).loadings[0][:, 1], 1e-12)
    errors = tbfa.rotated_standard_errors(result.params, 200, kind="sandwich", x=B).loadings[1][
        :, 0
    ]
    assert frames["fit"].loc["standard errors", "value"] == "sandwich, rotated draws for <b>$x^$"
    close(frames["mode 1"]["factor 1 s.e."].values, errors, 1e-8)
    worst = int(tbfa.robust_weights(result.params, B).argmin())
    assert frames["unusual"].index[0] == LABELS["case"][worst]
    page, text = summary._repr_html_(), str(summary)
    assert "<script>" not in page and "<b>" not in page and "&lt;script&gt;" in page
    assert "\x1b" not in text and f"{result.bic:.3f}" in text


def test_summary_says_what_is_not_available():
    x = heywood_sample()
    text = str(tbfa.summary(tbfa.fit(x, RANKS), x, [list("uvwxyz"), None]))
    assert "uniqueness of w is at its floor" in text and "(n/a)" in text
    degenerate = fit_of_b()._replace(status=np.int32(2))
    assert "no standard errors" in " ".join(tbfa.summary(degenerate, B).notes)
    with pytest.raises(ValueError, match="length 6, but 2 labels"):
        tbfa.summary(fit_of_b(), B, [["a", "b"], None])


def printed(value, encoding):
    console = io.TextIOWrapper(io.BytesIO(), encoding)
    with contextlib.redirect_stdout(console):
        print(value, flush=True)
    return console.buffer.getvalue().decode(encoding)


def test_a_summary_prints_on_any_console():
    summary = tbfa.summary(fit_of_b(), B, [["é", "Łódź", "ανά", "d", "e", "f"], None])
    advice = tbfa.Summary("", tuple(status.advice for status in tbfa.Status), {})
    assert all(part in printed(summary, "utf-8") for part in ("error of ν", "δ", "Łódź", "ανά"))
    text = printed(summary, "cp1252")
    for part in ("error of nu", "delta", "6 × 5", "é", r"\u0141ód\u017a", r"\u03b1\u03bd\u03ac"):
        assert part in text
    table = text.split("\n\n")[2].splitlines()[1:]
    assert len(table) == 7 and len(set(map(len, table))) == 1
    assert "6 x 5" in printed(summary, "ascii") and "(N - 1)" in printed(advice, "cp1252")
    with contextlib.redirect_stdout(io.TextIOWrapper(io.BytesIO(), "cp1252")):
        assert "error of ν" in summary.to_html()


def test_other_results_print_on_a_cp1252_console():
    errors = {("mean", "nu"): np.float64(0.1)}
    for value, part in [
        (tbfa.load(ROOT / "tests/released/0.1.0/selection.npz"), "bic"),
        (tbfa.load(ROOT / "tests/released/0.1.0/study.npz").summary(), "±"),
        (tbfa.InformationCheck(np.eye(2), errors, errors, False), "mean × nu"),
        (tbfa.io.LabelledArray(np.zeros(1), ("Łódź",), (("a",),)), r"\u0141ód"),
    ]:
        assert part in printed(value, "cp1252")


def test_plots_draw_the_values_and_keep_labels_as_text():
    result = fit_of_b()
    figure = plot.overview(result, B, LABELS)
    figure.canvas.draw()  # a label read as mathematics would fail here
    loadings, _, weights, shares, qq = figure.axes
    close(
        loadings.images[0].get_array(), tbfa.rotate(result.params).standardized_loadings[0], 1e-12
    )
    close(weights.lines[0].get_ydata(), tbfa.robust_weights(result.params, B), 1e-12)
    assert shares.images[0].get_array().sum() == approx(100)
    quantiles = stats.f.ppf((np.arange(200) + 0.5) / 200, 30, float(result.params.nu))
    close(qq.lines[0].get_xdata(), quantiles, 1e-5)
    scores = plot.factor_scores(result, B, LABELS)
    scores.canvas.draw()
    expected = tbfa.rotate(result.params).factor_scores(result.params, B)[:, 1, 0]
    close(scores.axes[1].lines[0].get_ydata(), expected, 1e-12)
    left, right = plt.subplots(1, 2)[1]
    assert plot.bic_grid(tbfa.select(B), ax=left).images[0].get_array()[2, 1] == 0
    assert plot.convergence({"_a$": result}, ax=right).get_legend().texts
    plt.close("all")


@pytest.mark.slow
def test_summary_of_a_trimmed_fit_counts_its_inliers():
    x = B + 500 * (np.arange(200) < 70)[:, None, None]
    trimmed = tbfa.fit_trimmed(x, RANKS)
    frames = tbfa.summary(trimmed, x).to_frames()
    assert frames["fit"].loc["observations", "value"] == trimmed.inliers.sum() <= 130
    assert all(int(label) < 70 for label in frames["unusual"].index)
