"""Optimal control of convection-dominated transport, solved all at once in space and time."""
