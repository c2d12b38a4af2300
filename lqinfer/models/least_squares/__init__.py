"""Dynamics by least squares, from weighted sums that add over a stream."""
