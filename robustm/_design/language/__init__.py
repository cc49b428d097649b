"""The text of formulas and of hypotheses, read without looking at any data."""
