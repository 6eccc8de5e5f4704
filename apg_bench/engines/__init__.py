"""Rollouts: an engine runs a policy on a task and returns a trajectory."""
