"""Linear algebra: the design in orthonormal coordinates, and what is asked of its rows."""
