"""One run: the training loop, evaluation, and the directory that stores it."""
