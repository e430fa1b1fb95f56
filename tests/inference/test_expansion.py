import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import zoib_jax as zj
from zoib_jax._families.closed_forms import closed_form_of
from zoib_jax._families.law import Law
from zoib_jax._inference.block_data import Joint, Padded
from zoib_jax._inference.expansion import expand_rows

Y = np.arange(16.0) % 2
BINARY = zj.Bernoulli("y", levels=(0, 1))


@pytest.mark.parametrize("family", [zj.Gaussian("y"), BINARY, zj.ZOIB("y")])
@given(seed=st.integers(0, 1000), spread=st.sampled_from([0.1, 1.0, 3.0]))
def test_a_closed_form_is_the_compiled_likelihood(family, seed, spread):
    part = Law.of(family).parts(np.r_[Y[:-1], 1.0 if family is BINARY else 0.5])[0]
    assert closed_form_of(part.log_likelihood)
    rng = np.random.default_rng(seed)
    data = Padded((), part.statistics, rng.integers(3, size=16) * 0.5)
    eta = spread * rng.normal(size=(len(part.parameters), 16))
    # As the only part of a joint likelihood, with a mask of ones, it is compiled.
    masked = data._replace(statistics=np.vstack([part.statistics, np.ones(16)]))
    compiled = expand_rows(Joint(((part.log_likelihood, len(eta), 1),)), masked, eta)
    for ours, theirs in zip(expand_rows(part.log_likelihood, data, eta), compiled, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-4, atol=1e-6 * np.abs(theirs).max())


def test_other_links_and_subclasses_have_no_closed_form():
    class Heavy(zj.Gaussian):
        pass

    for family in (zj.Bernoulli("y", link="probit", levels=(0, 1)), Heavy("y")):
        assert closed_form_of(Law.of(family).parts(Y)[0].log_likelihood) is None
