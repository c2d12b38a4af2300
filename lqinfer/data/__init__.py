"""Logged experience: arrays, data frames and files, brought to one form."""
