"""The plants that a log cannot rule out, beyond the replicas of the model that it was given."""
