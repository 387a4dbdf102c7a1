"""The command's arguments. Nothing here imports JAX, so that `--help` is quick."""

import argparse
import csv
from collections.abc import Callable
from typing import NoReturn


class _Parser(argparse.ArgumentParser):
    """A parser that reports a bad argument in one line, without the usage."""

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"tbfa: error: {message} (see {self.prog} --help)\n")


def _integers(text: str) -> tuple[int, ...]:
    """Parse a list such as "2,3" or "6x5"."""
    try:
        return tuple(int(part) for part in text.replace("x", ",").split(","))
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a list of integers like 2,3") from None


def _ranks(text: str) -> tuple[int, ...] | None:
    return None if text == "auto" else _integers(text)


def _count_or_auto(text: str) -> int | str:
    if text != "auto" and not text.isdecimal():
        raise argparse.ArgumentTypeError(f"{text!r} is neither a count nor 'auto'")
    return text if text == "auto" else int(text)


def _axis(text: str) -> int | str:
    """Parse an axis, which is a number if it looks like one, and otherwise a name."""
    return int(text) if text.removeprefix("-").isdecimal() else text


def _lines(text: str) -> list[int]:
    """Parse line numbers such as "2,5-7", or "none"."""
    if text == "none":
        return []
    try:
        spans = [part.split("-") for part in text.split(",")]
        lines = [range(min(map(int, span)), max(map(int, span)) + 1) for span in spans]
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not like 2,3 or 1-4 or none") from None
    return [number for span in lines for number in span]


def _order(text: str) -> tuple[str, str | list[str]]:
    """Parse "KEY=HOW" into the key, and either a list of its labels or the name of an order."""
    name, _, how = text.partition("=")
    if not how:
        raise argparse.ArgumentTypeError(f"{text!r} is not like month=time or size=small,large")
    return name, next(csv.reader([how])) if "," in how else how


def _pair(text: str) -> list[str]:
    """Parse two labels, which may be quoted as in a CSV file."""
    if len(labels := next(csv.reader([text]))) != 2:
        raise argparse.ArgumentTypeError(f"{text!r} is not a pair like tense,nervous")
    return labels


def _add_reading(command: argparse.ArgumentParser) -> None:
    """Add the files, and the flags that go to `io.read`."""
    command.add_argument(
        "file",
        metavar="FILE",
        help="CSV, TSV, .xlsx, .parquet, .dta, .sav, .rds, .rda, .npy, .npz, .mat or .nc",
    )
    command.add_argument(
        "more",
        metavar="FILE",
        nargs="*",
        default=[],
        help="or a file per observation, or their folder",
    )
    add = command.add_argument_group("layout").add_argument
    add(
        "--obs",
        metavar="COL",
        action="append",
        help="the column that names the observation; repeat if several do",
    )
    add(
        "--row",
        metavar="COL",
        action="append",
        help="the column that names the row; repeat for tensors",
    )
    add("--col", metavar="COL", help="in long form, the column that names the matrix's column")
    add("--value", metavar="COL", action="append", help="a column of values (default: all others)")
    add("--across", metavar="NAME", help="a name for the key that heads the columns, such as year")
    add(
        "--order",
        metavar="KEY=HOW",
        type=_order,
        action="append",
        help="labels with commas between, or file, sorted, time, 'day first' or 'month first'",
    )
    add("--shape", metavar="D,D", type=_integers, help="fold each line of a wide table, row by row")
    add("--drop", metavar="COL", action="append", help="a column to ignore")
    add(
        "--obs-axis",
        metavar="K",
        type=_axis,
        default=0,
        help="an array's axis of observations: 0, -1 or a name",
    )
    add("--variable", metavar="NAME", help="the object in an .npz, .mat, .nc or R file")
    add("--sheet", metavar="NAME", help="the sheet of a workbook; '*' if each is an observation")
    add = command.add_argument_group("spelling").add_argument
    add("--missing", metavar="CODE", action="append", help="a value that means missing")
    add("--header", action=argparse.BooleanOptionalAction, help="whether there are column names")
    add(
        "--skip-lines",
        metavar="N,N-N",
        type=_lines,
        help="lines to ignore, by number from 1; or none",
    )
    add("--decimal", metavar="MARK", choices=(".", ","), help="the decimal mark")
    add("--encoding", metavar="NAME", help="a legacy code page, such as cp1250")


def _add_design(add: Callable[..., argparse.Action]) -> None:
    """Add the flags of the sampling design, with a group's `add_argument`."""
    add("--sampling-weights", metavar="COL", help="its inverse probability of selection")
    add("--clusters", metavar="COL", help="its group of dependent observations")
    add("--about", metavar="FILE", help="the table with these columns (default: FILE itself)")


def _add_export(add: Callable[..., argparse.Action]) -> None:
    add(
        "--export",
        metavar="PATH",
        action="append",
        default=[],
        help="write the results: .xlsx, .csv (a file per table), .tex or .html; repeatable",
    )


def _add_model(command: argparse.ArgumentParser) -> None:
    """Add the flags that say what `tbfa fit` fits."""
    add = command.add_argument_group("model").add_argument
    add("--ranks", metavar="Q,Q|auto", type=_ranks, help="factors per mode (default: by BIC)")
    add("--criterion", choices=("bic", "aic", "cv"), help="what chooses; cv is cross-validation")
    add(
        "--joint",
        metavar="K|auto",
        type=_count_or_auto,
        help="a scale for each cell, and K joint factors",
    )
    add("--nu", metavar="X", type=float, help="fix the degrees of freedom; inf is the Gaussian")
    add(
        "--isotropic",
        metavar="K,K",
        type=_integers,
        default=(),
        help="modes with one uniqueness, from 0",
    )
    add(
        "--estimator",
        metavar="NAME",
        default="ml",
        help="ml (the default), or another such as trimmed or cellwise",
    )
    add = command.add_argument_group("what is known of each observation").add_argument
    add("--covariate", metavar="COL", action="append", help="a covariate: numbers, or words")
    add("--category", metavar="COL", action="append", help="a covariate whose numbers are codes")
    add(
        "--missing-covariates",
        choices=("error", "drop"),
        default="error",
        help="drop leaves out the observations that lack a covariate",
    )
    add("--weights", metavar="COL", help="how often it occurs")
    _add_design(add)


def _add_results(command: argparse.ArgumentParser) -> None:
    """Add the flags for what `tbfa fit` and `tbfa demo` report and write."""
    add = command.add_argument_group("rotation and standard errors").add_argument
    add(
        "--rotation",
        metavar="NAME",
        default="varimax",
        help="varimax (the default), quartimax, promax, oblimin or geomin",
    )
    add("--errors", metavar="KIND", help="sandwich (the default), observed or expected")
    add("--lags", metavar="L|auto", type=_count_or_auto, help="allow for dependence in time")
    add("--bootstrap", metavar="B", type=int, help="take the standard errors from B resamples")
    add("--seed", metavar="S", type=int, default=0, help="that of the resamples")
    add = command.add_argument_group("output").add_argument
    add("--json", action="store_true", help="print JSON in place of the summary")
    add("--save", metavar="PATH", help="write the fit, for tbfa_jax.load")
    add("--save-analysis", metavar="PATH", help="write the whole analysis, with its data")
    add("--plot", metavar="PATH", help="write a figure: .png, .pdf or .svg")
    _add_export(add)


def _add_structure(command: argparse.ArgumentParser) -> None:
    """Add the flags of `tbfa confirm`, but for those that read its data."""
    add = command.add_argument_group("model").add_argument
    add("--structure", metavar="FILE", required=True, help="the structure, as .toml or .json")
    add("--correlated", metavar="A,B", type=_pair, action="append", help="a residual pair")
    add("--equal", metavar="LEVEL", help="configural, metric, scalar or strict (default: all four)")
    add("--free", metavar="NAME", action="append", help="a variable that groups need not share")
    add("--nu", metavar="X", type=float, help="fix the degrees of freedom; inf is the Gaussian")
    add("--errors", metavar="KIND", help="sandwich (the default), observed or expected")
    add = command.add_argument_group("what is known of each observation").add_argument
    add("--groups", metavar="COL", help="its group")
    _add_design(add)
    add = command.add_argument_group("output").add_argument
    add("--json", action="store_true", help="print the tables as JSON")
    add("--save", metavar="PATH", help="write the result with its data, for tbfa_jax.load")
    _add_export(add)
    # The code that it shares with `tbfa fit` reads these too.
    command.set_defaults(covariate=None, category=None, weights=None, save_analysis=None, plot=None)


def parser() -> argparse.ArgumentParser:
    """Return the parser of `tbfa`, with its commands `demo`, `fit` and `confirm`."""
    tbfa = _Parser(prog="tbfa", description="Robust factor analysis of matrix-valued data.")
    add_command = tbfa.add_subparsers(dest="command", required=True).add_parser
    demo = add_command(
        "demo",
        help="analyse the COVID-19 serology data",
        description="Fit the paper's model to the COVID-19 serology data, show what it misses, and "
        "add joint factors. Sandwich standard errors allow for 20 lags unless you give --lags.",
    )
    _add_results(demo)
    demo.add_argument("--full", action="store_true", help="show all of the paper's model instead")
    codes = "The exit code is 0 for a converged fit, 1 for any other, and 2 for bad input."
    fit = add_command("fit", help="fit a file", allow_abbrev=False, epilog=codes)
    _add_reading(fit)
    _add_model(fit)
    _add_results(fit)
    fit.set_defaults(groups=None)
    confirm = add_command(
        "confirm", help="test a stated structure on a file", allow_abbrev=False, epilog=codes
    )
    _add_reading(confirm)
    _add_structure(confirm)
    return tbfa
