"""The M-estimate of the typical response: tuned by R_hat, or at a given or classical threshold."""
