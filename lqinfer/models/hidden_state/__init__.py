"""Noisy sensors and hidden state: a state-space model fitted by its Kalman likelihood."""
