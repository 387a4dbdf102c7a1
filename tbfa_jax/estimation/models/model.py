"""`Model`: a function of free parameters, with its fit, its information and its errors."""

import dataclasses
import functools
from collections.abc import Callable, Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from tbfa_jax.data.inputs import check_choice, check_count, check_number
from tbfa_jax.data.pairing import paired_arguments
from tbfa_jax.estimation.models import methods
from tbfa_jax.estimation.models.binding import Data
from tbfa_jax.estimation.models.fit import TOL, ModelFit
from tbfa_jax.estimation.models.methods import DRAWS, Errors, Functions, Penalty, Simulation
from tbfa_jax.estimation.models.precision import Setting, as_given, delivered, in_best_setting
from tbfa_jax.estimation.options import check_traced_options
from tbfa_jax.inference.checking.check import RESOLUTION, check_law, part_of, rows_of
from tbfa_jax.inference.checking.result import InformationCheck
from tbfa_jax.inference.checking.simulated import BATCHES
from tbfa_jax.inference.error_inputs import KINDS
from tbfa_jax.inference.models.expansion import Objective
from tbfa_jax.inference.models.likelihood import information_matrix
from tbfa_jax.model.density import log_prob
from tbfa_jax.model.extended import AnyParams
from tbfa_jax.runtime.memory import require_memory
from tbfa_jax.runtime.trees import PyTree, is_concrete


@dataclasses.dataclass(frozen=True)
class Model:
    """A model of your own: any differentiable function from a pytree θ to `Params`.

    It may also give `ExtendedParams`.

    Every method is pure, and works under `jit` and `vmap`. Matrices are in the order of
    `jax.flatten_util.ravel_pytree(theta)`. The function is traced on each call, so it may close
    over values that change. Outside transforms the work is done in float64, and the results have
    the float type of the input.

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

    build: Callable[..., AnyParams] | None
    _log_prob: Callable[..., Array] | None = dataclasses.field(default=None, repr=False)
    _sample: Callable[..., PyTree] | None = dataclasses.field(default=None, repr=False)

    def __post_init__(self) -> None:
        if not callable(function := self._log_prob or self.build):
            raise ValueError(f"A model is made from a function, not a {type(function).__name__}.")

    @classmethod
    def from_density(
        cls, log_prob: Callable[..., Array], sample: Callable[..., PyTree] | None = None
    ) -> "Model":
        """A model with any law. Autodiff and simulation take the place of closed forms.

        Args:
            log_prob: `log_prob(theta, x)`, or with inputs `log_prob(theta, x, inputs)`: the
                log-density of one observation. The data x may be any pytree whose arrays have a
                leading axis, such as `(times, censored)`. Integers and NaN are passed as they are.
            sample: `sample(key, theta, n)`, or `sample(key, theta, n, inputs)` with the inputs of
                all n. Only `sample`, the expected information and its check need it.

        Example:
            >>> law = tbfa.Model.from_density(lambda rate, y: jnp.log(rate) - rate * y)
            >>> round(float(law.fit(1.0, jnp.array([0.2, 0.3])).theta), 4)
            4.0
        """
        return cls(None, log_prob, sample)

    @property
    def _functions(self) -> Functions:
        return Functions(self.build, self._log_prob, self._sample)

    def _paired(self, data: Data) -> Data:
        return Data(**paired_arguments(data._asdict(), x_has_fields=self.build is None))

    def log_prob(
        self, theta: PyTree, x: PyTree, inputs: PyTree = None, *, max_missing: int | None = None
    ) -> Array:
        """The log-density of each observation of x, (N, d_1, …, d_M), with NaN for missing cells.

        Without inputs, x may have any leading axes. `max_missing` is as in `tbfa_jax.log_prob`.
        """
        data = self._paired(Data(x, inputs, max_missing=max_missing))

        def work(setting: Setting) -> Array:
            if self.build is not None and inputs is None:
                values = log_prob(self.build(theta), x, max_missing=max_missing)
                return delivered(values, setting.result_type(values.dtype))
            law, point, sample = self._functions.bind(theta, data, setting)
            values = methods.log_densities(law, point.vector, sample)
            return delivered(values, setting.result_type(point.given_type))

        return in_best_setting(work, theta, data)

    def sample(self, key: Array, theta: PyTree, n: int, inputs: PyTree = None) -> PyTree:
        """Draw n independent observations, (n, d_1, …, d_M): one for each of any inputs."""
        return self._functions.draw(key, theta, check_count(n, "n"), inputs)

    def fit(
        self,
        start: PyTree,
        x: PyTree,
        inputs: PyTree = None,
        weights: ArrayLike | None = None,
        penalty: Penalty | None = None,
        tol: ArrayLike | None = None,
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
        data = self._paired(Data(x, inputs, weights, max_missing))
        limits = TOL if tol is None else tol, check_count(max_iter, "max_iter", 0)
        work = functools.partial(methods.fit, self._functions, start, data, penalty, *limits)
        return in_best_setting(work, start, data)

    def information(
        self,
        theta: PyTree,
        n: ArrayLike = 1,
        inputs: PyTree = None,
        observed: ArrayLike | None = None,
        *,
        key: Array | None = None,
        draws: int = DRAWS,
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

        def work(setting: Setting) -> Array:
            design = inputs, observed, Simulation(key, draws)
            law, point, sample = methods.typical_sample(self._functions, theta, *design, setting)
            size, dtype = len(point.vector), point.vector.dtype
            require_memory("The information", size, size, dtype)
            matrix = information_matrix(Objective(law, sample), point.vector, setting.backend)
            matrix = (np if is_concrete(n) else jnp).asarray(n, dtype) * matrix
            return delivered(matrix, setting.result_type(point.given_type))

        return in_best_setting(work, theta, inputs)

    def check_information(
        self,
        theta: PyTree,
        information: ArrayLike | None = None,
        n: ArrayLike = 1,
        inputs: PyTree = None,
        observed: ArrayLike | None = None,
        *,
        order: str | Sequence[int | str] | None = None,
        resolution: ArrayLike = RESOLUTION,
        key: Array | None = None,
        draws: int = 5 * DRAWS,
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
        design = inputs, observed, Simulation(key, draws, BATCHES)
        law, point, sample = methods.typical_sample(self._functions, theta, *design, as_given())
        layout = point.layout
        rows = rows_of(layout.names(), np.repeat(layout.paths, layout.sizes).tolist(), order)
        if is_ours := information is None:
            ours = self.information(theta, n, inputs, observed, key=key, draws=draws)
            information = part_of(ours, rows)
        exact = self.build is not None
        return check_law(
            law, point.vector, sample, information, n, rows, resolution, exact, is_ours
        )

    def _errors(
        self,
        theta: PyTree,
        data: Data,
        kind: str,
        of: Callable[[PyTree], PyTree] | None,
        penalty: Penalty | None,
    ) -> Errors:
        check_choice(kind, "kind", KINDS)
        for name in ("clusters", "lags", "sampling_weights"):
            if kind != "sandwich" and getattr(data, name) is not None:
                raise ValueError(f"Errors with {name} are a sandwich, not kind={kind!r}.")
        data = self._paired(data)
        work = functools.partial(methods.errors, self._functions, theta, data, kind, of, penalty)
        return in_best_setting(work, theta, data)

    def covariance(
        self,
        theta: PyTree,
        x: PyTree,
        inputs: PyTree = None,
        kind: str = "sandwich",
        weights: ArrayLike | None = None,
        clusters: ArrayLike | None = None,
        lags: int | str | None = None,
        sampling_weights: ArrayLike | None = None,
        *,
        of: Callable[[PyTree], PyTree] | None = None,
        penalty: Penalty | None = None,
        max_missing: int | None = None,
    ) -> Array:
        """The covariance of the estimates, (D, D): I⁻¹, H⁻¹ or the sandwich H⁻¹(Σ ss')H⁻¹.

        θ must be within a standard error of a maximum. Otherwise this raises `ValueError`, or under
        a transform gives NaN. A row and column are NaN, and a warning says why, for an entry that
        is not identified, lies on a boundary, or rests on one cluster. Entries on a boundary are
        held there. After `from_density`, with no more observations than entries of θ, there is no
        sandwich, and H⁻¹ takes its place.

        Args:
            theta: The estimates.
            x: The data of the fit, with its `inputs`, `weights` and `max_missing`.
            kind: "expected", "observed" or "sandwich".
            clusters: This, `lags` and `sampling_weights` are as in `tbfa_jax.standard_errors`.
            of: A function from theta to any pytree. The result is then G V G' for its Jacobian G.
                A function that is identified has errors, even where theta has none.
            penalty: The penalty of the fit. Its curvature is added to I and H.
        """
        data = Data(x, inputs, weights, max_missing, sampling_weights, clusters, lags)
        spread, _, dtype = self._errors(theta, data, kind, of, penalty)
        return delivered(spread.matrix(), dtype)

    def standard_errors(
        self,
        theta: PyTree,
        x: PyTree,
        inputs: PyTree = None,
        kind: str = "sandwich",
        weights: ArrayLike | None = None,
        clusters: ArrayLike | None = None,
        lags: int | str | None = None,
        sampling_weights: ArrayLike | None = None,
        *,
        of: Callable[[PyTree], PyTree] | None = None,
        penalty: Penalty | None = None,
        max_missing: int | None = None,
    ) -> PyTree:
        """The roots of the diagonal of `covariance`, as a pytree like theta, or like `of(theta)`.

        Example:
            >>> model = tbfa.Model(tbfa.from_unconstrained)  # its loadings may turn freely
            >>> theta = tbfa.to_unconstrained(result.params)
            >>> errors = model.standard_errors(theta, x, of=lambda at: jnp.exp(at["log_nu"]))
            >>> round(float(errors), 2)
            0.45
        """
        data = Data(x, inputs, weights, max_missing, sampling_weights, clusters, lags)
        spread, layout, dtype = self._errors(theta, data, kind, of, penalty)
        return delivered(layout.tree(spread.errors()), dtype)
