"""Experience on demand: the total cost of a policy, and logs from known systems."""
