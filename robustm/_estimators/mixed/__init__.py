"""Robust linear models with random effects, for one grouping factor or nested ones."""
