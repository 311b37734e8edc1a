"""What all parts share: frames, settings, errors and files."""
