"""The actor, the critic, the observation normaliser and their optimiser."""
