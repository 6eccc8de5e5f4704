"""The engine that runs a whole rollout, and its gradient, in one Warp kernel each."""
