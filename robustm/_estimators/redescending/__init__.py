"""Losses that are not convex, and the MM-estimate."""
