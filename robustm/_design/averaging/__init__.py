"""Mean rows of the design, with some columns of the data set, moved or differentiated."""
