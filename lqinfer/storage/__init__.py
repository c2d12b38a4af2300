"""Settings and state to and from files, by stable tags. docs/saving.md has the format."""
