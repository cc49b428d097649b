"""The ridge and the lasso."""
