"""Filtering and encoding a range of frames. `run.encode_range` is the one way to do that."""
