"""Checks of the logs against a fitted model."""
