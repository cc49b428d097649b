"""The asymmetric Huber loss, which learns a tilt beside its threshold."""
