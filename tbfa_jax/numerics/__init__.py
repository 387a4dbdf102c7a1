"""Mathematics that knows nothing of the model. Start with `lowrank`, the inverse of LL' + Ψ.

- `tensor`, `blocks`: products along one axis, and walks through a sample that stay in cache.
- `fused`: passes over small matrices that an accelerator fuses.
- `lanes_last`: elimination and leading eigenvectors for many small matrices at once.
- `factorisations`, `stacks`: inverses and roots of small matrices.
- `descent`, `conjugate_gradients`: a safeguarded Newton iteration, and a linear solver.
- `special`, `gamma`, `chi_square`: the t density's special functions, gamma draws, χ² tails.
- `secants`: quasi-Newton steps from those of EM.
- `sign_flips`: the tail of a quadratic form in random signs.
- `trust_region`, `columns`: Newton's step from products alone, and the matrix of such a product.
"""
