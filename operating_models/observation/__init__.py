"""What is seen of a stock: predictions, with each density beside its draw."""
