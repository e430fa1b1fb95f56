"""Normal approximations at a mode, and the tests that rest on them."""
