"""Mends faults that are no even noise. docs/repair.md describes each."""
