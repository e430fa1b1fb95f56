"""The g-formula: pure kernels for one draw, and the driver that maps them over all."""
