"""Selectivity curves, and the gears that carry them."""
