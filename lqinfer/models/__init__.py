"""Logs in, an ensemble of plants out."""
