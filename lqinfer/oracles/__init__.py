"""Data in, policies out: from logs, from known dynamics, or from costs alone."""
