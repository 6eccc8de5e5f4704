"""What a sweep's workers would each import for themselves. They fork from a process that has imported this."""

import tensorboard.compat.proto.event_pb2
import tensorboard.summary.writer.record_writer  # noqa: F401

from apg_bench.kernels import library

library.address("roll")
