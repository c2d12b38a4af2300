"""`Trajectories`, and the ways to make them."""
