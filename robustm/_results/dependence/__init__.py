"""How the rows depend on each other, and the one choice of a covariance that allows for it."""
