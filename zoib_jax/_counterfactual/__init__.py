"""Designs and rows under treatments and mediators other than the observed ones."""
