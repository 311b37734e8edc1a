"""Film grain: models of the noise that was removed, and their writing into a stream or a table."""
