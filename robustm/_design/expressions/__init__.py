"""The value of each variable in a formula, and the recipe that repeats it on new data."""
