"""No two variables, streams or random effects share their uniforms."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import ndtr

from zoib_jax._gformula.ranks import Ranks, _kronecker_steps

KEY = np.array([1, 2], np.uint32)


def ranks(variables, stratified=False):
    return Ranks(KEY, jnp.arange(8), jnp.int32(3), jnp.int32(8), variables, stratified)


@pytest.mark.parametrize("stratified", [False, True])
def test_every_variable_of_many_has_numbers_of_its_own(stratified):
    many = ranks(16, stratified)
    of_variables = np.vstack([many(variable, range(16)) for variable in range(16)])
    every = np.vstack([of_variables, ndtr(many.normals(16))])
    distances = np.abs(every[:, None] - every).max(axis=-1)
    assert distances[np.triu_indices(len(every), 1)].min() > 1e-3


def test_more_variables_leave_the_numbers_of_earlier_ones_as_they_are():
    np.testing.assert_array_equal(ranks(13).normals(16), ranks(2).normals(16))
    for variable in range(12):
        np.testing.assert_array_equal(ranks(40)(variable, [0]), ranks(12)(variable, [0]))
    primes = [5, 2, 3, 7, 11, 13]
    for count in (1, 6, 5000):
        steps = _kronecker_steps(count)
        assert len(steps) == count
        np.testing.assert_array_equal(steps[:6], np.sqrt(primes[:count]) % 1)
