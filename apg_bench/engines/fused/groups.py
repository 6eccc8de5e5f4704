"""A batch of envs in groups, each with its own working memory, and the threads that share them out."""

import functools
from collections import deque
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import torch
from torch import Tensor

from apg_bench.bridge.launch import Launcher
from apg_bench.engines.fused.network import WarpNetwork

CPU_GROUPS, CPU_GROUP_SIZE = 64, 16
CUDA_SCRATCH_FLOATS = 2**27


class Groups:
    """Each group sums its own gradient. Groups do not depend on the thread count, so results do not."""

    def __init__(self, num_envs: int, network: WarpNetwork, device: torch.device, pool: ThreadPoolExecutor) -> None:
        if device.type == "cpu":
            self.size = CPU_GROUP_SIZE * -(-num_envs // (CPU_GROUP_SIZE * CPU_GROUPS))
        else:
            self.size = -(-num_envs * network.scratch_size // CUDA_SCRATCH_FLOATS)
        self.count, self._pool = -(-num_envs // self.size), pool
        self._scratches = torch.zeros(self.count, network.scratch_size, device=device)
        self._gradients = self._scratches[:, : network.size]
        self._first_gradient = self._gradients[0]

    def gradient(self) -> Tensor:
        """The flat gradient that the last backward launch left."""
        return self._first_gradient.clone() if self.count == 1 else self._gradients.sum(0)

    def launch(self, launcher: Launcher, threads: int, *arguments: Any) -> None:
        """Run a kernel whose first arguments are the first group, the groups' size and their scratch."""
        arguments, threads = (self.size, self._scratches, *arguments), min(threads, self.count)
        if threads <= 1:
            return launcher(self.count, 0, *arguments)
        waiting = deque([*shrinking_shares(self.count, threads), *[range(0)] * threads])  # An empty one stops each.

        def work() -> None:
            while share := waiting.popleft():
                launcher(len(share), share.start, *arguments)  # A kernel releases the GIL.

        others = [self._pool.submit(work) for _ in range(threads - 1)]
        work()
        for other in others:
            other.result()


@functools.cache
def shrinking_shares(groups: int, threads: int) -> list[range]:
    """Cores differ in speed, so a free thread takes the next share. Small last ones let all finish together."""
    shares, first = [], 0
    while first < groups:
        shares.append(range(first, first + max(1, (groups - first) // (2 * threads))))
        first = shares[-1].stop
    return shares
