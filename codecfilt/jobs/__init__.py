"""Batches: many files and long films, in chunks, on many processes."""
