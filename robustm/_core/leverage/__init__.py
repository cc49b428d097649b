"""Bad leverage points: rows with far predictors, which the other rows contradict."""
