"""A file for each public job."""
