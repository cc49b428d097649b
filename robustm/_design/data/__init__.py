"""Users' tables and columns, checked and reduced to the few kinds of values that R has."""
