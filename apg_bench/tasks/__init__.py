"""What a task is, and the machinery around it. The built-in tasks are in `analytic`, `robots` and `suite`."""
