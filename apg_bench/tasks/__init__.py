"""Dynamics, rewards, start states and drawing. A task knows nothing of learning."""
