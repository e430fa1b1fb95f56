"""Surveys and case-control samples: from a table and the arguments of `fit` to a `Survey`."""
