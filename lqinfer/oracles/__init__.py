"""Data in, policies out: from logs, known dynamics or costs alone."""
