"""Canvases, transforms and tone mapping that several packages use."""
