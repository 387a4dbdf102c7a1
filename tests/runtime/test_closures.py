import jax
import jax.numpy as jnp
import numpy as np

from tbfa_jax.runtime.closures import closure_of

X = np.arange(3.0)


def test_values_are_followed_and_only_new_operations_compile():
    scale, shift, power, traces = 2.0, np.ones(3), 2, []

    def function(x):
        inner = jax.lax.scan(lambda total, _: (total + shift, None), x, length=2)[0]
        return {"y": scale * jax.nn.relu(inner) ** power, "scale": scale}

    @jax.jit
    def program(closure, x):
        traces.append(1)
        return closure(x)

    def check(count):
        result = program(closure_of(function, X), X)
        np.testing.assert_allclose(result["y"], scale * (X + 2 * shift) ** power)
        assert result["scale"] == scale and len(traces) == count

    check(1)
    scale = 3.0
    check(1)
    shift[1] = 7  # in place
    check(1)
    power = 3
    check(2)


def test_a_value_inside_an_inner_program_is_followed():
    program = jax.jit(lambda closure, x: closure(x))
    for shift in (np.ones(3), np.full(3, 2.0)):
        closure = closure_of(lambda x, shift=shift: jax.jit(lambda y: y + shift)(x), X)
        np.testing.assert_array_equal(program(closure, X), X + shift)


def test_a_gradient_reaches_what_is_closed_over():
    def total(scale):
        return jax.jit(lambda closure: closure(X))(closure_of(lambda x: jnp.sum(scale * x), X))

    assert jax.grad(total)(1.0) == 3
