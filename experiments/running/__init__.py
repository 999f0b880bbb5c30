"""Running replicates: in batches, on a back end, and safely to disk."""
