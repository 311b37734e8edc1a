"""Reading a result back beside its source, to say whether it is whole. docs/verdict.md has the method."""
