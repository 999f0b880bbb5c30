"""Draws from a model's posterior, for one data set or a batch of them."""
