"""What is done with a task or a stored policy: checks, gradient diagnostics, export."""
