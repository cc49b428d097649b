"""Huber's loss with a tilt, ``psi(r) = clip(r, -t, t) + c t``, which suits skewed noise."""
