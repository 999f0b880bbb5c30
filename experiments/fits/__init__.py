"""Fits to real data, as results."""
