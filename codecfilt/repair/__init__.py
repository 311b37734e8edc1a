"""Mends faults that are no even noise. docs/repair-methods.md describes each."""
