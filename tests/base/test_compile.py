import jax
import jax.numpy as jnp
import numpy as np
import pytest
import worlds
from scipy import special

import zoib_jax as zj
from zoib_jax._base.programs.program import Program
from zoib_jax._gformula import driver
from zoib_jax._inference import sampler

SIZE = 4900
STEPS = {
    "plain": lambda xp, x, y: x * y,
    "an argument that is optimised away": lambda xp, x, y: xp.where(xp.ones(SIZE, bool), x, y),
    "sum": lambda xp, x, y: x - (x * y).mean(),
    "product": lambda xp, x, y: (x.reshape(70, 70) @ y.reshape(70, 70)).ravel() / 70,
    "sort": lambda xp, x, y: xp.sort(x * y),
    "fft": lambda xp, x, y: xp.fft.ifft(x).real + y,
    "cholesky": lambda xp, x, y: xp.linalg.cholesky(xp.diag(1 + x[:70])).ravel() + y,
}


@pytest.mark.parametrize("step", STEPS.values(), ids=STEPS)
def test_one_kernel_takes_whatever_a_family_may_compute(step):
    def loop(count, x, y):
        return jax.lax.fori_loop(0, count, lambda _, x: step(jnp, x, y), x)

    x, y = np.random.default_rng(0).random((2, SIZE), np.float32)
    computed = Program(loop, one_kernel=True)(2, x, y)
    np.testing.assert_allclose(computed, step(np, step(np, x, y), y), atol=1e-5)


ELEMENTWISE = """tan arctan sin cos exp exp2 log log2 log1p expm1 tanh sinh cosh arcsin arccos
    arcsinh arctanh sqrt cbrt erf erfc erfinv gammaln digamma ndtr ndtri expit logit""".split()


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("one_kernel", [False, True])
@pytest.mark.parametrize("names", [["arctan"], [k for k in ELEMENTWISE if k != "arctan"]])
def test_tuning_changes_no_function_s_values(names, one_kernel, dtype):
    def each(modules, x):
        functions = (getattr(modules[0], k, None) or getattr(modules[1], k) for k in names)
        return [2 * function(0.9 * x) + x for function in functions]

    def in_a_loop(modules, x):
        return jax.lax.map(lambda row: each(modules, row), x)

    x = np.random.default_rng(0).uniform(0.01, 0.99, (2, 256)).astype(dtype)
    with jax.enable_x64(True):
        computed = Program(in_a_loop, one_kernel=one_kernel)((jnp, jax.scipy.special), x)
    np.testing.assert_allclose(computed, each((np, special), x), rtol=1e-4, atol=1e-5)


def test_a_compiler_option_that_xla_dropped_is_no_error():
    program = Program(lambda factor, x: factor * x, {"xla_no_such_option": 1})
    assert [float(program(2, np.float32(x))) for x in (3, 4)] == [6, 8]


def test_a_few_rows_or_a_covariate_fewer_compile_nothing(data):
    worlds.fit(data).effects()  # their programs may have left memory since the fixture
    programs = (sampler._advance, driver.SHARED_PROGRAMS.on_one_device)
    before = [set(p.variants) for p in programs]
    worlds.fit(
        data[15:], outcome=zj.ZOIB("y ~ a + m"), covariates=[], mediator="m ~ a + x"
    ).effects()
    assert all(set(p.variants) <= known for p, known in zip(programs, before, strict=True))
