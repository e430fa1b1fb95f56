"""The parts of NumPyro's NUTS that run without its `MCMC`. They are in a private module of it."""

from numpyro.infer import hmc_util

IntegratorState = hmc_util.IntegratorState  # (position, momentum, potential, gradient)
build_tree = hmc_util.build_tree
_, update_step_size = hmc_util.dual_averaging()
