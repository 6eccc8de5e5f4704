"""The engine that runs a whole rollout, with its gradient, in one call to `kernels/rollout.h`."""
