"""Block motion between neighbouring frames, and prediction along it."""
