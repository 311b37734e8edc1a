"""What is to be done in a job: the settings and the source, resolved into one frozen plan."""
