"""Covariances, intervals and tests of dependence, for any estimator's `Linearisation`."""
