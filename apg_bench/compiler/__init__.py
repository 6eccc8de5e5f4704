"""A PyTorch function of a batch of envs -> a scalar graph -> its reverse pass -> C++ for a CPU or a GPU."""
