"""What new logs say of a running controller and of the fit behind it."""
