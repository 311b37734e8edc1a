"""Reading a result back beside its source, to say whether it is whole. docs/development/verify.md has the method."""
