"""Each kind of file or frame, as tables of cells."""
