"""A fit and limits in, the actions to log next out."""
