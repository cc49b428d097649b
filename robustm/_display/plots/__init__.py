"""Plots. Importing these modules loads Matplotlib, so it is put off until a plot is drawn."""
