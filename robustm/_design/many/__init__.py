"""One design for many responses: `table` reads a matrix of them, and `model` joins a formula."""
