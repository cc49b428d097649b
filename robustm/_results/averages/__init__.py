"""Answers in the terms of the data: average predictions, comparisons and slopes."""
