"""Rows whose predictors are far from the rest: which they are, and what they do to a fit."""
