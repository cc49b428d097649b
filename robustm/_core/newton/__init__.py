"""The one solver: Newton's method for a convex objective."""
