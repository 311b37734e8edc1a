"""Metrics, rate ladders, pictures and reports."""
