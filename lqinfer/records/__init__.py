"""The one form of a log: numbered rows, their clock, and the transitions between them."""
