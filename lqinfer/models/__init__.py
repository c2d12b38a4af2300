"""Logs in, an ensemble of plants out; and the checks of a fit."""
