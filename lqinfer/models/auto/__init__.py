"""The default model, which chooses among least squares, hidden state and random coefficients."""
