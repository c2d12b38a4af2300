"""Policies from logs: each fitted plant gets its own optimal policy."""
