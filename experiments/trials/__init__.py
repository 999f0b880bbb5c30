"""Simulation-estimation trials, and what they show."""
