"""Exact policy gradient on a known plant."""
