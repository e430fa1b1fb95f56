"""The statistical model: variables, their predictors, and the terms and priors of those."""
