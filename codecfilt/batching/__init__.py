"""Many files, in chunks and on many workers, with state from which a stopped run resumes."""
