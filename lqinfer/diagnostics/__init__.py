"""A fit and its logs in, findings out."""
