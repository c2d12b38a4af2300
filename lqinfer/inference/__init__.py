"""Replicas in; intervals, regions and tests out. Nothing here knows which oracle ran."""
