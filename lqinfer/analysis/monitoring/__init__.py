"""Logs under a running controller in; the cost it promised, and what has changed, out."""
