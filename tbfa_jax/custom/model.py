"""`Model`: a function of free parameters, with its fit, its information and its errors.

Each method checks its options, and hands the work to the file that `__init__.py` names for it.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence

import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from tbfa_jax.checks.information import RESOLUTION
from tbfa_jax.checks.results import DerivationCheck, InformationCheck
from tbfa_jax.checks.simulated import BATCHES
from tbfa_jax.custom import derivations, functions, intervals, model_fit, resampling
from tbfa_jax.custom.arguments import Order
from tbfa_jax.custom.binding import Dynamics, ModelData
from tbfa_jax.custom.functions import Fixed, MethodCall, Penalty, UserFunctions
from tbfa_jax.custom.information import (
    DRAWS,
    TypicalDesign,
    check_information,
    expected_information,
)
from tbfa_jax.custom.model_fit import MAX_ITER, TOL, ModelFit
from tbfa_jax.custom.resampling import ModelBootstrap
from tbfa_jax.custom.setting import Setting, as_jax_arrays, in_best_setting
from tbfa_jax.custom.standard_errors import estimate_covariance
from tbfa_jax.data.inputs import check_choice, check_count, check_number, check_traced_options
from tbfa_jax.data.pairing import paired_arguments
from tbfa_jax.data.time_order import require_time_order
from tbfa_jax.inference.error_inputs import ERROR_KINDS
from tbfa_jax.model.extended import AnyParams
from tbfa_jax.pickling import stored
from tbfa_jax.runtime.trees import PyTree


def _check_kind(kind: str, data: ModelData) -> None:
    """Refuse a kind of standard errors that does not exist, or that ignores how x was sampled."""
    check_choice(kind, "kind", ERROR_KINDS)
    for name in ("clusters", "lags", "sampling_weights"):
        if kind != "sandwich" and getattr(data, name) is not None:
            raise ValueError(f"Standard errors with {name} are a sandwich, not kind={kind!r}.")


@stored
@dataclasses.dataclass(frozen=True)
class Model:
    """A model of your own: any differentiable function from a pytree θ to `Params`.

    It may also give `ExtendedParams`.

    Every method is pure. All but `bootstrap` and the checks of a score, a Hessian, a step or a
    sampler work under `jit` and `vmap`. Matrices are in the order of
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
        >>> fit = model.fit(truth | {"common": 0.3}, x)
        >>> model.standard_errors(fit.theta, x)["loadings"].shape
        (5, 1)
    """

    build: Callable[..., AnyParams] | None
    _log_prob: Callable[..., Array] | None = dataclasses.field(default=None, repr=False)
    _sample: Callable[..., PyTree] | None = dataclasses.field(default=None, repr=False)
    _dynamics: Dynamics | None = dataclasses.field(default=None, repr=False)

    def __post_init__(self) -> None:
        function = self._log_prob or self.build
        if not callable(function):
            raise ValueError(f"A model is made from a function, not a {type(function).__name__}.")

    @classmethod
    def from_density(
        cls, log_prob: Callable[..., Array], sample: Callable[..., PyTree] | None = None
    ) -> "Model":
        """Make a model from any log-density. Autodiff and simulation replace the closed forms.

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

    @classmethod
    def recursive(
        cls,
        build: Callable[..., AnyParams],
        update: Callable[..., PyTree],
        initial: Callable[[PyTree], PyTree],
    ) -> "Model":
        """Make a model of a series, (T, d_1, …, d_M), in which a state sets each step's law.

        The log-likelihood is Σ_t ln f(x_t; build(θ, s_t)), with s_1 = initial(θ) and
        s_{t+1} = update(θ, s_t, x_t). Each step is an observation. One of weight zero is left out
        of the likelihood and still moves the state, as a burn-in does.

        Args:
            build: `build(theta, state)` gives the `Params` of the next observation.
            update: `update(theta, state, x_t)` gives the next state. It gets missing cells as NaN.
                With `inputs`, this and `build` get that step's as a last argument.
            initial: `initial(theta)` gives the first state: any pytree of arrays.

        Example:
            >>> def build(theta, before):  # an autoregression of the whole matrix
            ...     return params._replace(mean=theta["rho"] * before)
            >>> series = tbfa.Model.recursive(build, lambda _, before, x: x, lambda _: 0 * x[0])
            >>> y = series.sample(0, {"rho": 0.5}, 200)
            >>> round(float(series.fit({"rho": 0.0}, y).theta["rho"]), 1)
            0.5
        """
        if not callable(update) or not callable(initial):
            raise ValueError("update and initial must be functions, as in lambda theta: 1.0.")
        return cls(build, None, None, Dynamics(update, initial))

    @property
    def _functions(self) -> UserFunctions:
        return UserFunctions(self.build, self._log_prob, self._sample, self._dynamics)

    def _paired(self, data: ModelData) -> ModelData:
        """Put labelled inputs and weights in the order of x. A series must be in time order."""
        data = ModelData(**paired_arguments(data._asdict(), x_has_fields=self.build is None))
        if self._dynamics is not None:
            require_time_order(data.x)
        return data

    def log_prob(
        self, theta: PyTree, x: PyTree, inputs: PyTree = None, *, max_missing: int | None = None
    ) -> Array:
        """Return the log-density of each observation, (N,).

        x has shape (N, d_1, …, d_M), with NaN for missing cells. Without inputs, it may have any
        leading axes. `max_missing` is as in `tbfa_jax.log_prob`.
        """
        data = self._paired(ModelData(x, inputs, max_missing=max_missing))
        work = functools.partial(functions.log_prob, self._functions, theta, data)
        return in_best_setting(work, theta, data)

    def sample(self, key: Array, theta: PyTree, n: int, inputs: PyTree = None) -> PyTree:
        """Draw n observations, (n, d_1, …, d_M): one for each of any inputs.

        They are independent, except that a recursive model gives a series from its first state.
        """
        return self._functions.draw(key, theta, check_count(n, "n"), inputs)

    def _require_a_series(self, method: str) -> None:
        if self._dynamics is None:
            raise ValueError(f"{method} is for a model that Model.recursive has made.")

    def states(
        self, theta: PyTree, x: ArrayLike, inputs: PyTree = None, *, max_missing: int | None = None
    ) -> PyTree:
        """Return the state that `build` gets at each step of a series, along a leading axis T."""
        self._require_a_series("states")
        data = self._paired(ModelData(x, inputs, max_missing=max_missing))
        work = functools.partial(functions.states, self._functions, theta, data)
        return in_best_setting(work, theta, data)

    def forecast(
        self,
        key: Array,
        theta: PyTree,
        x: ArrayLike,
        steps: int,
        paths: int,
        inputs: PyTree = None,
        *,
        max_missing: int | None = None,
    ) -> Array:
        """Simulate a series on from the end of x, as (paths, steps, d_1, …, d_M), for a known θ.

        Any `inputs` have T + `steps` entries: those of x, and then those of the future.
        """
        self._require_a_series("forecast")
        # The inputs run on beyond x, so they cannot be paired with it.
        data = self._paired(ModelData(x, max_missing=max_missing))._replace(inputs=inputs)
        steps, paths = check_count(steps, "steps"), check_count(paths, "paths")
        return functions.forecast(self._functions, key, theta, data, steps, paths)

    def fit(
        self,
        start: PyTree,
        x: PyTree,
        inputs: PyTree = None,
        weights: ArrayLike | None = None,
        penalty: Penalty | None = None,
        tol: ArrayLike | None = None,
        max_iter: int = MAX_ITER,
        max_missing: int | None = None,
        *,
        fixed: Fixed | None = None,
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
            fixed: Maps paths in theta, such as "rho" or "loadings[2,0]", to values that are held.
                They do not count as parameters, and a new value compiles nothing.
        """
        check_traced_options(None, tol, None)
        data = self._paired(ModelData(x, inputs, weights, max_missing))
        max_iter = check_count(max_iter, "max_iter", 0)
        call = MethodCall(self._functions, start, data, fixed, penalty)
        work = functools.partial(model_fit.fit, call, TOL if tol is None else tol, max_iter)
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
        """Return the expected information, n Σ_i J_i' I_i J_i, of shape (D, D).

        J_i is the Jacobian of observation i's parameters, and I_i their information in closed form.
        The sum is over the inputs or the masks; without either, it has one term.

        Args:
            theta: Where to take it. It has D entries.
            n: The number of such observations, or of such samples.
            inputs: A pytree with a leading axis of observations.
            observed: A mask of the cells that are seen: (d_1, …, d_M), or one for each observation.
            key: After `from_density`, the result is the mean outer product of simulated scores.
                For a recursive model it is the mean over simulated series; without inputs, per step
                of twenty long ones. The default is a fixed key.
            draws: How many are simulated, at least.
        """
        design = TypicalDesign(inputs, observed, key, draws)
        return expected_information(self._functions, theta, n, design)

    def check_information(
        self,
        theta: PyTree,
        information: ArrayLike | None = None,
        n: ArrayLike = 1,
        inputs: PyTree = None,
        observed: ArrayLike | None = None,
        *,
        order: Order = None,
        resolution: ArrayLike = RESOLUTION,
        key: Array | None = None,
        draws: int = 5 * DRAWS,
    ) -> InformationCheck:
        """Compare a matrix with E[−Hessian of the log-density], in a block for each two leaves.

        It is exact, except after `from_density` or `recursive`, where it is simulated.

        Args:
            theta: Where to check. This, `n`, `inputs`, `observed`, `key` and `draws` are as in
                `Model.information`.
            information: Shape (D, D), with NaN for what you have not derived. The default
                is that of `Model.information`.
            order: This and `resolution` are as in `tbfa_jax.check_information`. Names are paths in
                theta, such as "loadings" or "loadings[2,0]".

        Example:
            >>> model = tbfa.Model(lambda theta: params._replace(nu=jnp.exp(theta["log_nu"])))
            >>> mine = 4.0**2 * tbfa.fisher_information(params, 1)[-1:, -1:]  # by the chain rule
            >>> bool(model.check_information({"log_nu": jnp.log(4.0)}, mine).passed)
            True
        """
        if self._dynamics is not None and observed is not None:
            raise ValueError("The information of a series is checked without missing cells.")
        design = TypicalDesign(inputs, observed, key, draws)
        return check_information(self._functions, theta, information, n, design, order, resolution)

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
        fixed: Fixed | None = None,
        max_missing: int | None = None,
    ) -> Array:
        """Return the covariance of the estimates, (D, D): I⁻¹, H⁻¹ or the sandwich H⁻¹(Σ ss')H⁻¹.

        I is the expected information, H is minus the Hessian, and s is an observation's score.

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
                A function that is identified has standard errors, even where theta has none.
            penalty: The penalty of the fit. Its curvature is added to I and H.
            fixed: The values that the fit held. Their rows and columns are zero.
        """
        data = ModelData(x, inputs, weights, max_missing, sampling_weights, clusters, lags)
        _check_kind(kind, data)
        call = MethodCall(self._functions, theta, self._paired(data), fixed, penalty, of)
        work = functools.partial(estimate_covariance, call, kind)
        problem, spread = in_best_setting(work, theta, call.data)
        return as_jax_arrays(spread.matrix(), problem.result_type)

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
        fixed: Fixed | None = None,
        max_missing: int | None = None,
    ) -> PyTree:
        """Return the standard errors, as a pytree like theta, or like `of(theta)`.

        They are the roots of the diagonal of `covariance`, which has the same arguments.

        Example:
            >>> model = tbfa.Model(tbfa.from_unconstrained)  # its loadings may turn freely
            >>> theta = tbfa.to_unconstrained(result.params)
            >>> errors = model.standard_errors(theta, x, of=lambda at: jnp.exp(at["log_nu"]))
            >>> round(float(errors), 2)
            0.45
        """
        data = ModelData(x, inputs, weights, max_missing, sampling_weights, clusters, lags)
        _check_kind(kind, data)
        call = MethodCall(self._functions, theta, self._paired(data), fixed, penalty, of)
        work = functools.partial(estimate_covariance, call, kind)
        problem, spread = in_best_setting(work, theta, call.data)
        return as_jax_arrays(problem.layout.tree(spread.errors()), problem.result_type)

    def confidence_intervals(
        self,
        theta: PyTree,
        x: PyTree,
        inputs: PyTree = None,
        *,
        level: float = 0.95,
        method: str = "wald",
        only: Sequence[str] | None = None,
        of: Callable[[PyTree], PyTree] | None = None,
        kind: str | None = None,
        weights: ArrayLike | None = None,
        clusters: ArrayLike | None = None,
        lags: int | str | None = None,
        sampling_weights: ArrayLike | None = None,
        penalty: Penalty | None = None,
        fixed: Fixed | None = None,
        max_missing: int | None = None,
    ) -> tuple[PyTree, PyTree]:
        """Return the lower and the upper confidence limits, as pytrees like theta or `of(theta)`.

        Args:
            theta: The estimates. The arguments that are not listed are those of `covariance`.
            level: The confidence level.
            method: "wald" gives the estimate ± z standard errors. "profile" gives the values at
                which twice the profile log-likelihood has fallen by z². That follows any skewness,
                and serves an estimate on a boundary. A limit that is never reached is infinite, or
                the end of the range of `of`. With clusters, z is from t on their number less one.
            only: Paths such as "rho". The other entries are NaN. A limit costs about four fits.
            kind: The default is the sandwich for Wald's limits. A profile takes the likelihood at
                its word, unless this is "sandwich" or there are clusters, lags or sampling weights.
                Then z grows by the ratio of the sandwich's error to the observed one.

        Example:
            >>> model = tbfa.Model(lambda log_nu: result.params._replace(nu=jnp.exp(log_nu)))
            >>> theta = model.fit(1.0, x).theta
            >>> low, high = model.confidence_intervals(theta, x, method="profile", of=jnp.exp)
            >>> bool(3 < low < result.params.nu < high < 6)
            True
        """
        check_choice(method, "method", ("wald", "profile"))
        check_number(level, "level", 0, 1 - 1e-9)
        data = ModelData(x, inputs, weights, max_missing, sampling_weights, clusters, lags)
        if not kind:
            kind = "sandwich" if method == "wald" or data.needs_a_sandwich else "observed"
        _check_kind(kind, data)
        call = MethodCall(self._functions, theta, self._paired(data), fixed, penalty, of)
        work = functools.partial(intervals.confidence_intervals, call, kind, level, method, only)
        return in_best_setting(work, theta, call.data)

    def bootstrap(
        self,
        key: Array,
        theta: PyTree,
        x: PyTree,
        replicates: int,
        inputs: PyTree = None,
        *,
        kind: str = "case",
        clusters: ArrayLike | None = None,
        block: int | None = None,
        of: Callable[[PyTree], PyTree] | None = None,
        weights: ArrayLike | None = None,
        penalty: Penalty | None = None,
        fixed: Fixed | None = None,
        max_missing: int | None = None,
        progress: bool | None = None,
    ) -> ModelBootstrap:
        """Fit resamples in batches, each from theta. The other arguments are those of the fit.

        Args:
            key: The random key, or a seed.
            replicates: How many resamples.
            kind: "case" draws observations, or whole `clusters`, or circular blocks of `block`
                neighbours. In a series it reweights the steps, and the states stay the data's.
                "parametric" draws from the model, with the data's inputs and missing cells.
            of: A function of theta, whose values get the intervals.
            progress: Whether to report on standard error. The default does so after five seconds.
        """
        check_choice(kind, "kind", ("case", "parametric"))
        data = self._paired(ModelData(x, inputs, weights, max_missing, clusters=clusters))
        call = MethodCall(self._functions, theta, data, fixed, penalty, of)
        work = functools.partial(resampling.bootstrap, call, key, replicates, kind, block, progress)
        return in_best_setting(work, theta, data)

    def _check_derivation(
        self,
        check: derivations.Check,
        theta: PyTree,
        mine: Callable[..., PyTree],
        data: ModelData,
        order: Order,
    ) -> DerivationCheck:
        """Run one of the checks in `derivations` on the user's function `mine`."""
        if not callable(mine):
            raise ValueError(f"The derivation must be a function, not a {type(mine).__name__}.")
        data = self._paired(data)

        def work(setting: Setting) -> DerivationCheck:
            bound = self._functions.bind(theta, data, setting)
            return check(derivations.set_up_check(bound, order, setting), mine)

        return in_best_setting(work, theta, data)

    def check_score(
        self,
        theta: PyTree,
        mine: Callable[..., PyTree],
        x: PyTree,
        inputs: PyTree = None,
        *,
        weights: ArrayLike | None = None,
        max_missing: int | None = None,
        order: Order = None,
    ) -> DerivationCheck:
        """Compare your gradient of the log-density with the true one, for every observation.

        Args:
            theta: Where to check.
            mine: `mine(theta, one observation)`, with its inputs as a third argument if there are
                any. It gives a pytree like theta, or a vector, with NaN for what you have not
                derived. It may use NumPy. For a recursive model it gets the whole series.
            order: The entries that it gives, if not all, as in `check_information`.

        Example:
            >>> law = tbfa.Model.from_density(lambda rate, y: jnp.log(rate) - rate * y)
            >>> law.check_score(2.0, lambda rate, y: 1 / rate - y, jnp.array([0.2, 0.3])).passed
            True
        """
        data = ModelData(x, inputs, weights, max_missing)
        return self._check_derivation(derivations.check_score, theta, mine, data, order)

    def check_hessian(
        self,
        theta: PyTree,
        mine: Callable[..., PyTree],
        x: PyTree,
        inputs: PyTree = None,
        *,
        weights: ArrayLike | None = None,
        max_missing: int | None = None,
        order: Order = None,
    ) -> DerivationCheck:
        """Compare your Hessian of the log-density with the true one, as `check_score` does.

        `mine` gives a matrix, (D, D), or a nested pytree as `jax.hessian` does.
        """
        data = ModelData(x, inputs, weights, max_missing)
        return self._check_derivation(derivations.check_hessian, theta, mine, data, order)

    def check_step(
        self,
        theta: PyTree,
        step: Callable[..., PyTree],
        x: PyTree,
        inputs: PyTree = None,
        *,
        weights: ArrayLike | None = None,
        max_missing: int | None = None,
        order: Order = None,
    ) -> DerivationCheck:
        """Check that an EM-type step never lowers the likelihood, and stops at a score of zero.

        It is iterated from theta up to 3,000 times, and then tried once from five other starts.

        Args:
            theta: The start.
            step: `step(theta, x)`, with any inputs as a third argument, gives the next theta.
            order: The entries that it updates, if it holds the others.
        """
        data = ModelData(x, inputs, weights, max_missing)
        return self._check_derivation(derivations.check_step, theta, step, data, order)

    def check_sampler(
        self,
        theta: PyTree,
        key: Array | None = None,
        inputs: PyTree = None,
        *,
        draws: int = 5 * DRAWS,
    ) -> DerivationCheck:
        """Check `sample` against the density, by E[score] = 0 and E[score score' + Hessian] = 0.

        A right sampler fails with about one key in a thousand. A mistake that changes neither
        expectation goes unseen, so give the density a parameter for whatever you doubt.
        """
        design = TypicalDesign(inputs, None, key, draws, BATCHES)
        work = functools.partial(derivations.check_sampler, self._functions, theta, design)
        return in_best_setting(work, theta, inputs)


def simulate_test(
    models: Sequence[Model],
    fits: Sequence[ModelFit],
    fixed: Sequence[Fixed | None],
    data: ModelData,
    key: Array,
    replicates: int,
    progress: bool | None,
) -> np.ndarray:
    """Return the likelihood ratios of samples from the null model, for `compare`.

    The first three arguments are pairs: that of the null, and then that of the alternative.
    """
    calls = []
    for model, fit, held in zip(models, fits, fixed, strict=True):
        refit = model.fit(fit.theta, data.x, data.inputs, data.weights, fixed=held)
        resampling.require_same_maximum(fit, refit)
        calls.append(MethodCall(model._functions, fit.theta, model._paired(data), held))
    null, alternative = calls
    work = functools.partial(
        resampling.simulated_ratios, null, alternative, key, replicates, progress
    )
    return in_best_setting(work, fits, data)
