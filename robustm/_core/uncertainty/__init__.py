"""From an estimate to its covariance, intervals, tests and prediction errors."""
