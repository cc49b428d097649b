"""The one way from a call and an estimator to a result."""
