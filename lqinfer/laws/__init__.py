"""Control laws: what one is, and how it takes a step."""
