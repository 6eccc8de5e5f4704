"""The C++ that runs on a CPU: networks, rollouts, minibatches, advantages, Adam and the normaliser."""
