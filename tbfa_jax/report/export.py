"""Write results in the format that a path's suffix names.

An export may have several files. `destinations` checks them before any work is done, and they are
written all or none.
"""

import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from operator import methodcaller
from pathlib import Path

from tbfa_jax.report.page import Picture, as_page
from tbfa_jax.report.spreadsheets import as_csv, as_workbook
from tbfa_jax.report.summary import Summary
from tbfa_jax.report.table import Table
from tbfa_jax.runtime.extras import require
from tbfa_jax.runtime.files import Location, replace_files
from tbfa_jax.runtime.progress import heartbeat
from tbfa_jax.version import __version__

# For each suffix, the module that it needs, and the extra of ours that installs that module.
_FORMATS = {
    ".csv": None,
    ".xlsx": ("openpyxl", "io"),
    ".tex": None,
    ".html": ("matplotlib.figure", "plot"),
}


def check_writable(path: Path) -> None:
    """Raise a ValueError unless a file can be written at this path."""
    path = path.resolve()
    if path.is_dir() or not path.parent.is_dir():
        raise ValueError(f"Cannot write {path}: it is a folder, or its folder does not exist.")
    if not os.access(path.parent, os.W_OK):
        raise ValueError(f"Cannot write {path}: its folder is read-only.")


def write_files(contents: Mapping[Path, bytes]) -> None:
    """Write these bytes to their paths. If one file fails, none is replaced."""
    replace_files({path: methodcaller("write", content) for path, content in contents.items()})


def destinations(location: Location, names: Iterable[str], main: str | None = None) -> list[Path]:
    """Return the files that an export of tables with these names would write, or raise an error.

    Each table gets a CSV file with its name added to the path; the `main` one gets the path itself.
    """
    path = Path(location)
    if (suffix := path.suffix.lower()) not in _FORMATS:
        raise ValueError(f"Cannot export to {path}: it must end in one of {', '.join(_FORMATS)}.")
    if needed := _FORMATS[suffix]:
        require(*needed)
    paths = [path]
    if suffix == ".csv":
        paths = [path if name == main else path.with_stem(f"{path.stem}-{name}") for name in names]
    for destination in paths:
        check_writable(destination)
    return paths


@heartbeat("exporting")
def write_tables(
    location: Location,
    summary: Summary,
    tables: Mapping[str, Table],
    pictures: Callable[[], Sequence[Picture]] = tuple,
    *,
    main: str | None = None,
    options: Mapping[str, str] | None = None,
    alarm: str | None = None,
) -> list[Path]:
    """Write an export in the format of the path's suffix, and return the files written.

    Args:
        location: A path that ends in .csv, .xlsx, .tex or .html.
        summary: What LaTeX and HTML show.
        tables: What CSV files and workbooks hold, by name.
        pictures: A function that draws the figures. Only HTML calls it.
        main: The name of the table whose CSV file gets the path itself.
        options: For HTML, the settings that produced the results.
        alarm: For HTML, a warning to stand above the results.
    """
    paths, suffix = destinations(location, tables, main), Path(location).suffix.lower()
    if suffix == ".csv":
        contents = list(map(as_csv, tables.values()))
    elif suffix == ".xlsx":
        contents = [as_workbook(tables)]
    elif suffix == ".tex":
        contents = [f"% tbfa_jax {__version__}\n{summary.to_latex()}".encode()]
    else:
        contents = [as_page(summary, pictures(), options, alarm).encode()]
    write_files(dict(zip(paths, contents, strict=True)))
    return paths
