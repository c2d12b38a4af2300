"""One immutable object that labels what the replicas say."""
