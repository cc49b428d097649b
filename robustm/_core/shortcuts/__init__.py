"""Faster routes to the same Huber fits. Each answer is certified as the solver's own are."""
