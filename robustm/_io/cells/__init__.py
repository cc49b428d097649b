"""From rows of cells to a table: its header, its numbers and the type of each column."""
