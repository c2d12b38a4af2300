"""Files and frames to numbered rows."""
