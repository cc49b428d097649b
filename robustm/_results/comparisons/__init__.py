"""Several fits of the same rows, ranked."""
