"""Impute missing values from the models themselves."""
