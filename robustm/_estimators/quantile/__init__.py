"""Quantile regression, at one quantile or at several."""
