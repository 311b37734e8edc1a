"""Transforms and vector primitives that several parts use."""
