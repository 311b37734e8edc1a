"""Canvases, transforms and worker threads that several parts use."""
