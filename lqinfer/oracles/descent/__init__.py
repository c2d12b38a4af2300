"""Averaged stochastic gradient steps, whatever supplies the gradients."""
