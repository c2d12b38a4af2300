"""A fit in; a controller out, to run or to export."""
