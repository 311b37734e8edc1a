"""What the noise looks like, and how to find that out."""
