"""Opening, demuxing and decoding."""
