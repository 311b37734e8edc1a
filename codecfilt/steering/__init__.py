"""Choosing the encoder's frame types, and the frames that the filter can pass by. docs/tuning.md has the method."""
