"""Plants whose coefficients vary, from step to step or from episode to episode."""
