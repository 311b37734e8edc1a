"""The papers' stages, and their helpers."""
