"""The numerical core: arrays in, plain records out."""
