"""How the mathematics gets run. Nothing here knows of the model.

Start with `compiling`, whose decorator wraps every program.

- `programs`: a call outside all transforms, which is interpreted, or compiled and watched.
- `xla_options`: the compiler's options on a CPU.
- `interpreter/`: runs a small program without compiling it.
- `closures`: users' functions as values, which follow what they close over.
- `placement`: whether a program runs on a CPU or an accelerator, and how `vmap` then batches it.
- `bundles`: a `vmap` by a second function that is quicker for many, where that pays.
- `narrowing`: a batched loop that goes on with only the unfinished replicates.
- `gathering`: resamples and searches, in threads on a CPU and in batches on an accelerator.
- `packing`: jobs that few lanes of a wide batch need, side by side.
- `loops`: JAX's loops, made to work inside `jax.shard_map`.
- `unstable`: every use of JAX outside its stable API, each with a fallback.
- `trees`: small operations on pytrees, and their registration for `jax.export`.
- `vectors`: a pytree as one vector, and the names of its entries.
- `threads`, `blas`, `progress`: work side by side, Ctrl-C, and signs of life.
- `memory`: the refusal of what cannot fit, and the limit on memory mappings.
- `extras`: optional packages, which are imported only when used.
- `files`, `archive`: writing whole files, and those that results and checkpoints are kept in.
"""
