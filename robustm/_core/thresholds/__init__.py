"""The paper's estimator: fits along the thresholds, their R_hat, and the choice among them."""
