"""A PyTorch function of a batch of envs -> a scalar graph -> its reverse pass -> C++ for a CPU or a GPU.

`program.py` joins these passes:

1. `tracer.py` runs the step once under a dispatch mode, and notes which node each element of each tensor is. Its rules
   are in `elementwise.py`, `arrays.py`, `layers.py` and `indexing.py`.
2. `branches.py` traces each way of an `if` on a tensor, and proves that one graph serves them all. `custom.py` traces
   a custom `backward` or a hook.
3. `graph.py` shares equal nodes, folds zeros and ones, and hoists what a loop does not change. Small graphs never fold
   a constant that came from a setting, so a sweep over it compiles once.
4. `reverse.py` adds the reverse pass, with PyTorch's conventions at kinks.
5. `emit.py` writes C++ over a type `T`. `cpu.py` makes `T` a vector, for the Clang inside Warp, and `cuda.py` makes it
   a float, for NVRTC.
6. `compiled.py` compares the result with PyTorch.
"""
