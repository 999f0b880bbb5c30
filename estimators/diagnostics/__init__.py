"""Checks of a fit. Each that needs more fits makes them as one batch."""
