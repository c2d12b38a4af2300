"""Unknown dynamics: weighted least squares on logs, then the Riccati recursion."""
