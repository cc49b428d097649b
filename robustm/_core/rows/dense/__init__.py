"""A design whose columns are all held in one matrix."""
