"""A design with absorbed effects beside its dense columns, which are never formed."""
