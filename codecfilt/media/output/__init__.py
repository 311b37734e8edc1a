"""Encoding, muxing, and where the result goes."""
