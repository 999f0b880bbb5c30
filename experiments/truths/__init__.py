"""The truths that a simulation test or a study draws from."""
