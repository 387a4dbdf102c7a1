"""Reproduce the paper: `python -m benchmarks.paper [--quick] [EXPERIMENT ...]`."""

import argparse
from pathlib import Path

import jax

from benchmarks.measuring import markdown
from benchmarks.paper import accuracy, convergence, maxima, reanalysis, returns, robustness, track

# Each yields (name, table, text or figure) pairs.
EXPERIMENTS = {
    module.__name__.rpartition(".")[2]: module.run
    for module in (convergence, robustness, maxima, accuracy, track, returns, reanalysis)
}


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="EXPERIMENT", help=", ".join(EXPERIMENTS))
    parser.add_argument("--quick", action="store_true", help="small sizes, to check that it runs")
    parser.add_argument("--figures", type=Path, default=Path("build/paper"), help="their folder")
    arguments = parser.parse_args(argv)
    if unknown := set(arguments.names) - set(EXPERIMENTS):
        parser.error(f"there is no experiment {unknown.pop()!r}")
    jax.config.update("jax_enable_x64", True)
    arguments.figures.mkdir(parents=True, exist_ok=True)
    for name in arguments.names or EXPERIMENTS:
        print(f"\n## {name}")
        try:
            for title, item in EXPERIMENTS[name](arguments.quick):
                if isinstance(item, list):
                    print(f"\n{title}\n\n{markdown(item)}", flush=True)
                elif isinstance(item, str):
                    print(f"\n{title}\n\n```text\n{item}\n```", flush=True)
                else:
                    item.savefig(path := arguments.figures / f"{title}.png", dpi=100)
                    print(f"\nFigure: {path}")
        except FileNotFoundError as error:
            print(f"\nSkipped. {error}")


if __name__ == "__main__":
    main()
