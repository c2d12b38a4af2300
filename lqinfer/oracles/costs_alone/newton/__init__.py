"""Newton steps on forward differences, for a simulator with shared seeds."""
