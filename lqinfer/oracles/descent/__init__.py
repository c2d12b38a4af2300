"""Online policy gradient, from known dynamics or from costs alone."""
