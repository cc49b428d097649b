"""Several quantiles of one model: their result, their test of equal slopes, their order."""
