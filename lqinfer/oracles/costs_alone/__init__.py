"""Policies from a simulator's total costs."""
