"""Compiling and running the maths. Nothing here knows about fish."""
