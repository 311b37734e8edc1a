"""A page on which a result is judged by eye."""
