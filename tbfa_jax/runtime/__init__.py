"""How the mathematics gets run. Nothing here knows of the model.

Start with `compiling`, whose decorator wraps every *program*: a function that is compiled as a
whole. A *lane* is one member of a `vmap`, such as one replicate of a study. A *path* is one of the
two ways to arrange the same work, for a CPU or for an accelerator.

Compiling:

- `compiling`: the decorator `compiled`, and tests of whether a call is being traced.
- `programs`: a call outside all transforms, which is interpreted, or compiled and watched.
- `interpreter/`: runs a small program in NumPy, without compiling it.
- `xla_options`: the compiler's options on a CPU.
- `closures`: users' functions as values, which follow what they close over.
- `statuses`: how the fits within a user's function ended.
- `loops`: JAX's loops, made to work inside `jax.shard_map`.
- `unstable`: every use of JAX outside its stable API.

Many fits at once:

- `placement`: which path a program takes, and how `vmap` then batches it.
- `bundles`: a `vmap` by a second function that is quicker for many lanes, where that pays.
- `batching`: batched loops in which finished or idle lanes do not take up room.
- `gathering`: resamples and searches, in threads on a CPU and in batches on an accelerator.
- `threads`: work side by side, Ctrl-C, and the threads of BLAS.

Services:

- `trees`: small operations on pytrees, and a pytree as one vector with named entries.
- `progress`: progress bars, and signs of life from long work.
- `memory`: the refusal of what cannot fit, and the limit on memory mappings.
- `files`: writing whole files, and the archives that hold results and checkpoints.
- `extras`: optional packages, which are imported only when they are used.
"""
