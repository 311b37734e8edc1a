"""Joins motion, noise and the stages into one stream of frames."""
