"""Units, their weights, and a sample of replicas."""
