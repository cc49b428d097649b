"""The one solver: Newton's method for a convex loss at one threshold."""
