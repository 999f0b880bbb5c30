"""Plots, and the HTML report of each kind of result."""
