"""The `tbfa` command's messages and exit codes. JAX is imported only once the flags are parsed."""

import functools
import os
import sys
import warnings
from collections.abc import Sequence

from tbfa_jax.cli.flags import parser


def _say(kind: str, message: object) -> None:
    """Print a warning or an error on standard error, as one line."""
    print(f"tbfa: {kind}: {' '.join(str(message).split())}", file=sys.stderr)


def _warn(message: str) -> None:
    from tbfa_jax.cli.cache import explain_or_mend

    if text := explain_or_mend(message):
        _say("warning", text)


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command. Return 0 for a converged fit, 1 for any other, and 2 for bad input."""
    arguments = parser().parse_args(argv)
    arguments.words = list(sys.argv[1:] if argv is None else argv)  # an export records them
    if hasattr(sys.stdout, "reconfigure"):  # a legacy console may lack ν, or a label's letters
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("default", RuntimeWarning)
            warn_once = functools.cache(_warn)  # a file may be read twice
            warnings.showwarning = lambda message, *_: warn_once(str(message))
            from tbfa_jax.cli.commands import run

            return run(arguments)
    except BrokenPipeError:  # the reader has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except (ValueError, OSError, ImportError, MemoryError) as error:
        _say("error", error)
        return 2
    except KeyboardInterrupt:
        return 130  # as a shell reports Ctrl-C
