"""The slopes of the mean, with only the few largest residuals clipped."""
