"""A folder for each estimator, with its fit, refusals, checks, words, panels and stored state."""
