"""The default model, which chooses between least squares and hidden state."""
