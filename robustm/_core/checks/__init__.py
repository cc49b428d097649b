"""Whether an estimate can be trusted, and how it compares with others of the same rows."""
