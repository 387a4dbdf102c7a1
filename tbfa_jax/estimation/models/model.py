"""`Model`: a function of free parameters, with its fit, its information and its errors."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tbfa_jax.data.codes import warn_of_codes
from tbfa_jax.data.inputs import (
    as_floats,
    check_choice,
    check_count,
    check_number,
    is_readable,
)
from tbfa_jax.data.messages import Names
from tbfa_jax.data.pairing import pairs_with_x
from tbfa_jax.estimation.models import arguments
from tbfa_jax.estimation.models.arguments import Point, as_inputs, as_point
from tbfa_jax.estimation.models.binding import Bound, as_vector_function, bind, under_design
from tbfa_jax.estimation.models.fit import TOL, ModelFit, fit_model
from tbfa_jax.estimation.models.messages import explain_errors, explain_invalid, warn_of_status
from tbfa_jax.estimation.models.newton import Objective
from tbfa_jax.estimation.options import check_traced_options
from tbfa_jax.inference.checking.check import RESOLUTION, check_law, part_of, rows_of
from tbfa_jax.inference.checking.result import InformationCheck
from tbfa_jax.inference.checking.simulated import BATCHES
from tbfa_jax.inference.error_inputs import KINDS
from tbfa_jax.inference.models.covariance import model_covariance
from tbfa_jax.inference.models.information import information_matrix
from tbfa_jax.model.density import log_prob
from tbfa_jax.model.laws import Family, Inputs, Law, Observed
from tbfa_jax.runtime.blas import one_blas_thread
from tbfa_jax.runtime.compiling import compiled
from tbfa_jax.runtime.memory import require_memory
from tbfa_jax.runtime.progress import heartbeat
from tbfa_jax.runtime.trees import is_concrete, take
from tbfa_jax.runtime.vectors import Layout
from tbfa_jax.solver.result import Status

_DRAWS = 20_000  # which give an entry of the information to about 1% of its diagonal


@compiled()
def _log_densities(law: Law, theta: Array, sample: Observed) -> Array:
    return law.log_densities(theta, sample)


@compiled("n")
def _draw(law: Family, key: Array, theta: Array, n: int, inputs: Inputs | None) -> Array:
    return law.draw(key, theta, n, inputs)


@compiled()
def _information(law: Law, theta: Array, sample: Observed, n: Any) -> Array:
    return n * information_matrix(law, theta, sample)


@dataclasses.dataclass(frozen=True)
class Model:
    """A model of your own: any differentiable function from a pytree θ to `Params`.

    It may also give `ExtendedParams`.

    Every method is pure, and works under `jit` and `vmap`. Matrices are in the order of
    `jax.flatten_util.ravel_pytree(theta)`. The function is traced on each call, so it may close
    over values that change; new values compile nothing.

    Attributes:
        build: `build(theta)`; or, for methods that are given `inputs`, a pytree with a leading axis
            of observations, `build(theta, one observation's inputs)`. It must give valid parameters
            for every θ, so write a uniqueness or ν as an exponential. None after `from_density`.

    Example:
        >>> def build(theta):  # the rows are exchangeable, and the columns have one factor
        ...     rows = tbfa.Mode(jnp.full((6, 1), theta["common"]), 1.0)
        ...     columns = tbfa.Mode(theta["loadings"], jnp.exp(theta["log_psi"]))
        ...     return tbfa.Params(params.mean, (rows, columns), 4.0)
        >>> model = tbfa.Model(build)
        >>> truth = {"common": 1.0, "loadings": jnp.ones((5, 1)), "log_psi": jnp.zeros(5)}
        >>> x = model.sample(jax.random.key(0), truth, 200)
        >>> found = model.fit(truth | {"common": 0.3}, x)
        >>> model.standard_errors(found.theta, x)["loadings"].shape
        (5, 1)
    """

    build: Callable[..., Any] | None
    _log_prob: Callable[..., Any] | None = dataclasses.field(default=None, repr=False)
    _sample: Callable[..., Any] | None = dataclasses.field(default=None, repr=False)

    def __post_init__(self) -> None:
        if not callable(function := self._log_prob or self.build):
            raise ValueError(f"A model is made from a function, not a {type(function).__name__}.")

    @classmethod
    def from_density(
        cls, log_prob: Callable[..., Any], sample: Callable[..., Any] | None = None
    ) -> "Model":
        """A model with any law. Autodiff and simulation take the place of closed forms.

        Args:
            log_prob: `log_prob(theta, x)`, or with inputs `log_prob(theta, x, inputs)`: the
                log-density of one observation. It gets any NaN as it is.
            sample: `sample(key, theta, n)`, or `sample(key, theta, n, inputs)` with the inputs of
                all n. Only `sample`, the expected information and its check need it.

        Example:
            >>> law = tbfa.Model.from_density(lambda rate, y: jnp.log(rate) - rate * y)
            >>> round(float(law.fit(1.0, jnp.array([0.2, 0.3])).theta), 4)
            4.0
        """
        return cls(None, log_prob, sample)

    def _shape(self, point: Point, inputs: Inputs | None) -> tuple[int, ...]:
        assert self.build is not None
        return arguments.as_family(self.build, point, inputs).build.result.mean.shape

    def _bind(self, *sample: Any, **options: Any) -> Bound:
        return bind(self.build, self._log_prob, *sample, **options)

    @pairs_with_x
    def log_prob(
        self, theta: Any, x: Any, inputs: Any = None, *, max_missing: int | None = None
    ) -> Array:
        """The log-density of each observation of x, (N, d_1, …, d_M), with NaN for missing cells.

        Without inputs, x may have any leading axes. `max_missing` is as in `tbfa_jax.log_prob`.
        """
        if self.build is not None and inputs is None:
            return log_prob(self.build(theta), x, max_missing=max_missing)
        law, point, sample = self._bind(theta, x, inputs, max_missing=max_missing)
        return _log_densities(law, point.vector, sample)

    def sample(self, key: Array, theta: Any, n: int, inputs: Any = None) -> Array:
        """Draw n independent observations, (n, d_1, …, d_M): one for each of any inputs."""
        n, point = check_count(n, "n"), as_point(theta)
        own = as_inputs(inputs, n, point.vector.dtype, merge=False)
        if self.build is not None:
            return _draw(arguments.as_family(self.build, point, own), key, point.vector, n, own)
        if self._sample is None:
            raise ValueError(
                "This needs draws from the model: give from_density a sample function."
            )
        x = as_floats(self._sample(key, theta, n, *([] if own is None else [own.values])))
        if x.shape[:1] != (n,):
            raise ValueError(f"sample must return {n} observations, not shape {x.shape}.")
        return x

    @pairs_with_x
    def fit(
        self,
        start: Any,
        x: Any,
        inputs: Any = None,
        weights: Any = None,
        penalty: Callable[[Any], Any] | None = None,
        tol: Any = None,
        max_iter: int = 500,
        max_missing: int | None = None,
    ) -> ModelFit:
        """Maximise Σ_n w_n `log_prob(theta, x_n)` − `penalty(theta)`, from a rough start.

        It takes Newton steps in a trust region, which begin as Fisher scoring. Parameters need not
        be identified. With concrete arrays, bad input raises `ValueError` and a fit that did not
        converge warns; under a transform, see `status`. The estimates and the log-likelihood can be
        differentiated with respect to the data, and to whatever the functions close over.

        Args:
            start: A pytree, in the form that the estimates will have.
            x: Shape (N, d_1, …, d_M), with NaN for missing cells.
            inputs: A pytree whose arrays have a leading axis N.
            weights: Shape (N,). How often each observation counts. One of weight zero is not
                read; if the weights are traced, it still needs a finite density.
            penalty: A scalar function of theta, with two derivatives.
            tol: Stop after a step that gains less than this. The default is 1e-6.
            max_iter: The most steps to take.
            max_missing: The most NaN cells in one observation. Needed only when x is traced.
        """
        check_traced_options(None, tol, None)
        law, point, sample = self._bind(start, x, inputs, weights, max_missing)
        if isinstance(law, Family) and is_readable(sample.x):
            used = np.asarray(sample.weights) > 0 if is_readable(sample.weights) else slice(None)
            if (values := np.asarray(sample.x)[used]).size:
                warn_of_codes(values)
        cost = None if penalty is None else arguments.as_scalar_closure(penalty, point, "penalty")
        objective, tol = Objective(law, sample, cost), TOL if tol is None else tol
        limits: Any = (
            (np if is_concrete(tol) else jnp).asarray(tol, sample.x.dtype),
            np.int32(check_count(max_iter, "max_iter", 0)),
        )
        with one_blas_thread(), heartbeat("fitting", show=is_concrete(objective, point.vector)):
            found = fit_model(objective, point.vector, *limits)
            if is_concrete(found.status) and found.status == Status.INVALID_INPUT:
                law, vector, sample = jax.lax.stop_gradient((law, point.vector, sample))
                values = np.asarray(_log_densities(law, vector, sample))
                raise ValueError(explain_invalid(values, law, vector, sample, Names(x)))
            warn_of_status(found.status)
        return found._replace(theta=point.layout.tree(found.theta))

    def _simulated(
        self,
        theta: Any,
        inputs: Any,
        weights: Any,
        pattern: Any,
        key: Any,
        draws: int,
        runs: int = 1,
    ) -> Bound:
        """Equally many draws for each observation, which together weigh as much as it."""
        copies = runs * math.ceil(draws / len(weights) / runs)
        rows = np.tile(np.arange(len(weights)), copies)
        inputs = None if inputs is None else take(inputs.values, rows)
        x = self.sample(jax.random.key(0) if key is None else key, theta, len(rows), inputs)
        x = x if pattern is None else x + pattern[rows]
        return self._bind(theta, x, inputs, weights[rows] / copies)

    def _typical(
        self, theta: Any, inputs: Any, observed: Any, key: Any, draws: int, runs: int = 1
    ) -> Bound:
        """A sample with these inputs and holes, whose information is theirs."""
        point = as_point(theta)
        dtype = point.vector.dtype
        own = as_inputs(inputs, None, dtype, merge=False)
        count = None if own is None else arguments.count_of(own)
        if self.build is None:
            one = jax.eval_shape(lambda: self.sample(jax.random.key(0), theta, count or 1, inputs))
            shape = one.shape[1:]
        else:
            shape = self._shape(point, own)
        x = arguments.as_pattern(
            np.ones(shape, bool) if observed is None else observed, shape, count, dtype
        )
        if self.build is None:
            return self._simulated(
                theta, own, np.ones(len(x), dtype), x, key, check_count(draws, "draws"), runs
            )
        return self._bind(
            theta, x, inputs, max_missing=None if is_concrete(x) else math.prod(shape)
        )

    def information(
        self,
        theta: Any,
        n: Any = 1,
        inputs: Any = None,
        observed: Any = None,
        *,
        key: Array | None = None,
        draws: int = _DRAWS,
    ) -> Array:
        """The expected information, n Σ_i J_i' I_i J_i, of shape (D, D).

        J_i is the Jacobian of observation i's parameters, and I_i their information in closed form.
        The sum is over the inputs or the masks; without either, it has one term.

        Args:
            theta: Where to take it. It has D entries.
            n: The number of such observations, or of such samples.
            inputs: A pytree with a leading axis of observations.
            observed: A mask of the cells that are seen: (d_1, …, d_M), or one for each observation.
            key: After `from_density`, the result is the mean outer product of simulated scores.
                The default is a fixed key.
            draws: How many are simulated, at least.
        """
        check_number(n, "n", 0, np.inf)
        law, (vector, _), sample = self._typical(theta, inputs, observed, key, draws)
        require_memory("The information", len(vector), len(vector), vector.dtype)
        return _information(
            law, vector, sample, (np if is_concrete(n) else jnp).asarray(n, vector.dtype)
        )

    def check_information(
        self,
        theta: Any,
        information: Any = None,
        n: Any = 1,
        inputs: Any = None,
        observed: Any = None,
        *,
        order: Any = None,
        resolution: Any = RESOLUTION,
        key: Array | None = None,
        draws: int = 5 * _DRAWS,
    ) -> InformationCheck:
        """Compare a matrix with E[−Hessian of the log-density], in a block for each two leaves.

        It is exact, except after `from_density`, where it is simulated.

        Args:
            theta: Where to check. This, `n`, `inputs`, `observed`, `key` and `draws` are as in
                `Model.information`.
            information: Shape (D, D). The default is that of `Model.information`.
            order: This and `resolution` are as in `tbfa_jax.check_information`. Names are paths in
                theta, such as "loadings" or "loadings[2,0]".

        Example:
            >>> model = tbfa.Model(lambda theta: params._replace(nu=jnp.exp(theta["log_nu"])))
            >>> mine = 4.0**2 * tbfa.fisher_information(params, 1)[-1:, -1:]  # by the chain rule
            >>> bool(model.check_information({"log_nu": jnp.log(4.0)}, mine).passed)
            True
        """
        law, (vector, layout), sample = self._typical(theta, inputs, observed, key, draws, BATCHES)
        rows = rows_of(layout.names(), np.repeat(layout.paths, layout.sizes).tolist(), order)
        if is_ours := information is None:
            own = self.information(theta, n, inputs, observed, key=key, draws=draws)
            information = part_of(own, rows)
        exact = self.build is not None
        return check_law(law, vector, sample, information, n, rows, resolution, exact, is_ours)

    def _errors(
        self,
        whole: bool,
        theta: Any,
        x: Any,
        inputs: Any,
        kind: str,
        weights: Any,
        of: Any,
        max_missing: int | None,
        **design: Any,
    ) -> tuple[Array, Layout]:
        check_choice(kind, "kind", KINDS)
        if kind != "sandwich" and (given := [k for k, v in design.items() if v is not None]):
            raise ValueError(f"Errors with {given[0]} are a sandwich, not kind={kind!r}.")
        law, point, sample = self._bind(
            theta, x, inputs, weights, max_missing, design["sampling_weights"]
        )
        size, (sample, dependence) = len(point.vector), under_design(sample, **design)
        require_memory(
            "The covariance", size, size + len(sample.x) * (kind == "sandwich"), sample.x.dtype
        )
        simulated, function, layout = None, None, point.layout
        if kind == "expected" and self.build is None:
            simulated = self._simulated(
                theta, sample.inputs, sample.weights, 0 * sample.x, None, _DRAWS
            ).sample
        if of is not None:
            function, layout = as_vector_function(of, point)
        found, spread = model_covariance(
            kind, whole, law, point.vector, sample, simulated, dependence, function
        )
        explain_errors(spread, layout, dependence)
        return found, layout

    @pairs_with_x
    def covariance(
        self,
        theta: Any,
        x: Any,
        inputs: Any = None,
        kind: str = "sandwich",
        weights: Any = None,
        clusters: Any = None,
        lags: int | str | None = None,
        sampling_weights: Any = None,
        *,
        of: Callable[[Any], Any] | None = None,
        max_missing: int | None = None,
    ) -> Array:
        """The covariance of the estimates, (D, D): I⁻¹, H⁻¹ or the sandwich H⁻¹(Σ ss')H⁻¹.

        It is for a maximum of the likelihood, without a penalty. A row and column are NaN, and a
        warning says why, for an entry that is not identified, lies on a boundary, or rests on one
        cluster. Entries on a boundary are held there.

        Args:
            theta: The estimates.
            x: The data of the fit, with its `inputs`, `weights` and `max_missing`.
            kind: "expected", "observed" or "sandwich".
            clusters: This, `lags` and `sampling_weights` are as in `tbfa_jax.standard_errors`.
            of: A function from theta to any pytree. The result is then G V G' for its Jacobian G.
                A function that is identified has errors, even where theta has none.
        """
        design = {"clusters": clusters, "lags": lags, "sampling_weights": sampling_weights}
        return self._errors(True, theta, x, inputs, kind, weights, of, max_missing, **design)[0]

    @pairs_with_x
    def standard_errors(
        self,
        theta: Any,
        x: Any,
        inputs: Any = None,
        kind: str = "sandwich",
        weights: Any = None,
        clusters: Any = None,
        lags: int | str | None = None,
        sampling_weights: Any = None,
        *,
        of: Callable[[Any], Any] | None = None,
        max_missing: int | None = None,
    ) -> Any:
        """The roots of the diagonal of `covariance`, as a pytree like theta, or like `of(theta)`.

        Example:
            >>> model = tbfa.Model(tbfa.from_unconstrained)  # its loadings may turn freely
            >>> theta = tbfa.to_unconstrained(result.params)
            >>> errors = model.standard_errors(theta, x, of=lambda own: jnp.exp(own["log_nu"]))
            >>> round(float(errors), 2)
            0.45
        """
        design = {"clusters": clusters, "lags": lags, "sampling_weights": sampling_weights}
        errors, layout = self._errors(
            False, theta, x, inputs, kind, weights, of, max_missing, **design
        )
        return layout.tree(errors)
