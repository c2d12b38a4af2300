"""Costs, dynamics, the Riccati recursion, and the exact cost and gradient of a policy."""
