"""A design crossed with methods. Start with `experiment`, and then `run`.

- `experiment`: the public function, and its result.
- `design`: the cells, and the samples of each.
- `methods`: a user's function as a compiled program or as ordinary calls, and its outputs by name.
- `run`: every method on every sample, in batches.
- `records`: the outputs so far, and the format of the checkpoint.
- `performance`: the measures of each output, by cell and method.
- `tables`: the table of replicates, the summary, and the table for a paper.
"""
