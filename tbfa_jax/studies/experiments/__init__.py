"""A design crossed with methods. Start with `run`.

- `design`: the cells, and which of their conditions are traced.
- `methods`: a user's function as a program or on the host, and its outputs by name.
- `records`: the outputs so far, and the file that keeps them.
- `performance`: the measures of each output, by cell and method.
"""
