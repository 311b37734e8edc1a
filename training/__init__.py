"""Scripts that make the package's learned weights and fitted constants. They are not installed with it."""
