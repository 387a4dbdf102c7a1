"""Run a small traced program in NumPy, without compiling it.

Most of a first analysis would otherwise be spent on compiling programs that run once. The
interpreter makes it 1.6 times as fast.

- `evaluate`: walks through a program's operations, loops and branches. Start here.
- `rules`: what each of JAX's primitive operations does, in NumPy.
- `indexing`: the rules for reading and writing by index.
- `linalg`: the rules for factorisations.
"""
