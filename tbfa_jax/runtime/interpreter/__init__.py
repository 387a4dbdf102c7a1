"""Run a small traced program in NumPy, without compiling it. Start with `evaluate`.

`rules`, `indexing` and `linalg` say what each of JAX's primitives does.
"""
