"""A batch of envs in groups, each with its own working memory, and the threads that share them out."""

import functools
import math
from collections import deque
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import torch
from torch import Tensor

from apg_bench.bridge.launch import Launcher
from apg_bench.released.layout import Layout

CPU_GROUPS = 64
CPU_GROUP_SIZE = 16
CUDA_SCRATCH_FLOATS = 2**27
MAX_KEPT_FLOATS = 2**22  # A thread's activations. More would not stay in any cache.


class Groups:
    """Each group sums its own gradient. Groups do not depend on the thread count, so results do not."""

    def __init__(self, num_envs: int, layout: Layout, device: torch.device, pool: ThreadPoolExecutor) -> None:
        network, self._tile_shape = layout.network, (layout.tile, layout.network.activations)
        if device.type == "cpu":
            self.size = CPU_GROUP_SIZE * -(-num_envs // (CPU_GROUP_SIZE * CPU_GROUPS))
        else:
            self.size = -(-num_envs * network.scratch_size // CUDA_SCRATCH_FLOATS)
        self.count, self._pool = -(-num_envs // self.size), pool
        self._scratches = torch.zeros(self.count, network.scratch_size, device=device)
        self._gradients = self._scratches[:, : network.size]
        self._first_gradient = self._gradients[0]
        # A CPU thread's groups take turns with its activations; a GPU runs them all at once, and so keeps none.
        self._max_kept_steps = MAX_KEPT_FLOATS // math.prod(self._tile_shape) if device.type == "cpu" else 0
        self._activations: dict[tuple[int, int], Tensor] = {}

    def gradient(self) -> Tensor:
        """The flat gradient that the last backward launch left."""
        return self._first_gradient.clone() if self.count == 1 else self._gradients.sum(0)

    def launch(self, launcher: Launcher, threads: int, kept_steps: int, *arguments: Any) -> None:
        """Run a kernel that begins with the first group, the groups' size, their scratch and room for activations."""
        threads = min(threads, self.count)
        if threads <= 1:
            return launcher(self.count, 0, self.size, self._scratches, self._room(0, kept_steps), *arguments)
        waiting = deque([*shrinking_shares(self.count, threads), *[range(0)] * threads])  # An empty one stops each.

        def work(thread: int) -> None:
            memory = self._scratches, self._room(thread, kept_steps)
            while share := waiting.popleft():
                launcher(len(share), share.start, self.size, *memory, *arguments)  # A kernel releases the GIL.

        others = [self._pool.submit(work, thread) for thread in range(1, threads)]
        work(0)
        for other in others:
            other.result()

    def _room(self, thread: int, steps: int) -> Tensor:
        """For a tile's activations [steps, tile, activation]; empty if they are not to be kept."""
        if (thread, steps) not in self._activations:
            kept = steps if steps <= self._max_kept_steps else 0
            self._activations[thread, steps] = self._scratches.new_empty(kept, *self._tile_shape)
        return self._activations[thread, steps]


@functools.cache
def shrinking_shares(groups: int, threads: int) -> list[range]:
    """Cores differ in speed, so a free thread takes the next share. Small last ones let all finish together."""
    shares, first = [], 0
    while first < groups:
        shares.append(range(first, first + max(1, (groups - first) // (2 * threads))))
        first = shares[-1].stop
    return shares
