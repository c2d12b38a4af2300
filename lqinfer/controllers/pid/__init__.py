"""PID settings: tuned on a fit or given by the user, and how they are shown."""
