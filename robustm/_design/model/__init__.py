"""From variables to the rows used, the design matrix and its names."""
