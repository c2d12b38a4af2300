"""What an oracle is, and what it ends in: a policy with its replicas."""
