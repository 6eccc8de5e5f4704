"""The steps that algorithms share: advantages, minibatch descent and Adam, in PyTorch and as kernels."""
