"""Repairs faults other than ordinary noise. docs/repair-methods.md describes each."""
