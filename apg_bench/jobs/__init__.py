"""Many runs: planning a sweep's directories, launching them, and reading their status."""
