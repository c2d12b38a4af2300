"""Settings and state to and from files, by stable tags. The manual has the format."""
