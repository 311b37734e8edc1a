"""What is found by trial encodes: a CRF, a bitrate for a size, and a crop."""
