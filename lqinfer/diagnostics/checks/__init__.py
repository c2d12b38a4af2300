"""One class for each check. `review.py` lists them in the order in which they run."""
