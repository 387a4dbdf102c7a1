"""`python -m tbfa_jax` is the `tbfa` command."""

from tbfa_jax.cli.main import main

if __name__ == "__main__":
    raise SystemExit(main())
