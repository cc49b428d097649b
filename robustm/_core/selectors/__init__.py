"""The ways to choose among exact fits. Each takes a problem and returns an estimate."""
