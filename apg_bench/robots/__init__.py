"""Robot models and their kinematic chains."""
