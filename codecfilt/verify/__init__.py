"""Reading a result back beside its source, to say whether it is whole. docs/checking.md has the method."""
