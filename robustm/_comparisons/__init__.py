"""Fits of one table side by side: by their losses, or by their formulas."""
