"""One mode's factor analysis for a given scatter S. It knows nothing of the other modes, or of ν.

The problem is to minimise ln |Σ| + tr(Σ⁻¹S) over Σ = LL' + Ψ, with L of shape (d, q) and ψ above a
floor. For given Ψ, the best L comes from the eigenpairs (λ, u) of Ψ^-½ S Ψ^-½, which leaves a
function of ψ, the profile. Sections 3, 4 and 7 of docs/algorithm.md derive it. Start with `dense`.

- `profile`: the eigenpairs, their loadings, and the profile's value, gradient and Hessian.
- `bounds`: steps that respect the floor.
- `dense`: Newton's method, for a mode whose S is formed.
- `restarts`: other starts for it, where maxima may compete.
- `long`: scoring and LOBPCG, for a mode that is too long for S to be formed.

ψ has shape (d,), or is a scalar in an *isotropic* mode. `active`, (q,), marks the columns of L that
may be factors. The others stay zero, so that one compiled program serves several ranks.

Example: this S has one factor with loadings 2 and uniquenesses 1, where the profile is flat.

    >>> from tbfa_jax.solver.mode.profile import profile_at
    >>> scatter, psi, active = 4 + jnp.eye(4), jnp.ones(4), jnp.array([True])
    >>> profile = profile_at(scatter, psi, active)
    >>> profile.spectrum.values.round(9).tolist(), bool(abs(profile.gradient).max() < 1e-12)
    ([17.0, 1.0, 1.0, 1.0], True)
    >>> abs(profile.spectrum.loadings(psi, active)).round(9).ravel().tolist()
    [2.0, 2.0, 2.0, 2.0]
"""
