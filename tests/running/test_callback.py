"""Plans of the host's kernels under JAX's transformations."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gpurw
from tests.support import all_bits, assert_close, each_angle_once, finite_differences, parameter_shift, state

RNG = np.random.default_rng(0)
CIRCUIT, THETAS = each_angle_once(RNG, 3, 6), RNG.uniform(-3, 3, (8, 6))


@pytest.fixture(scope="module")
def plan():
    return gpurw.plan(CIRCUIT)


@pytest.mark.parametrize("bits", ["101", "1**"])
@pytest.mark.parametrize("method", ["amplitudes", "probabilities", "log_amplitudes", "log_probabilities"])
def test_forward_and_reverse_derivatives(plan, method, bits):
    def function(theta):
        return getattr(plan, method)(bits, parameters=theta)

    expected = finite_differences(function, THETAS[0])
    assert_close(jax.jit(function)(THETAS[0]), function(THETAS[0]))
    assert_close(jax.jit(jax.jacfwd(function))(THETAS[0]), expected, 1e-9)
    assert_close(
        jax.jacobian(lambda theta: (function(theta) * (1 + 2j)).real)(THETAS[0]), (expected * (1 + 2j)).real, 1e-9
    )


def test_vmap_over_bits_and_angles_is_one_call(plan):
    function = jax.vmap(jax.value_and_grad(lambda theta, row: plan.probabilities(row, parameters=theta)))
    values, gradients = jax.jit(function)(THETAS, jnp.asarray(all_bits(3)))
    assert_close(values, [abs(state(CIRCUIT, theta)[i]) ** 2 for i, theta in enumerate(THETAS)])
    assert_close(gradients[5], parameter_shift(lambda rows: plan.probabilities("101", parameters=rows), THETAS[5]))
    assert str(jax.make_jaxpr(function)(THETAS, all_bits(3))).count("pure_callback") == 1


@pytest.mark.parametrize("backend", ["auto", "cupy-on-host"], indirect=True)
def test_expectations_marginals_and_mappings(backend):
    energy = gpurw.plan_expectation(CIRCUIT, "Z0*Z1 - 0.5*X2", backend=backend)
    expected = parameter_shift(lambda rows: energy(rows, backend="numpy"), THETAS[0])
    assert_close(jax.jit(jax.grad(energy))(THETAS[0]), expected)
    assert_close(jax.grad(energy)({"θ": THETAS[0]})["θ"], expected)
    assert_close(jax.jvp(energy, (THETAS[0],), (THETAS[1],))[1], expected @ THETAS[1])

    def marginal(theta):
        return gpurw.marginals(CIRCUIT, [2, 0], parameters=theta)[..., 1]

    assert_close(jax.grad(marginal)(THETAS[0]), parameter_shift(marginal, THETAS[0]))


@pytest.mark.parametrize("bits", ["101", "1**"])
def test_a_higher_derivative_names_the_backend_for_it(plan, bits):
    with pytest.raises(gpurw.InputError, match='backend="jax"'):
        jax.hessian(lambda theta: plan.probabilities(bits, parameters=theta).sum())(THETAS[0])


def test_bad_values_under_a_trace(plan):
    with pytest.raises(Exception, match="NaN or infinite"):  # XLA wraps what a callback raises.
        jax.jit(lambda theta: plan.amplitudes("000", parameters=theta))(np.full(6, np.nan)).block_until_ready()
    with pytest.raises(gpurw.InputError, match="must have shape"):
        jax.jit(lambda theta: plan.amplitudes("000", parameters=theta))(np.zeros(5))
    with pytest.raises(gpurw.InputError, match=r"jax\.value_and_grad"):
        jax.jit(lambda theta: plan.value_and_gradient("000", parameters=theta))(THETAS[0])
