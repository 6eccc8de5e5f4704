"""The top-level keys that each built-in algorithm never reads. They stand here so that a report needs no PyTorch."""

_SEGMENTS = "seg", "segment", "bootstrap"
_GRADIENTS = *_SEGMENTS, "equalize_grad_steps", "ppo_batch", "adjoint_clip"
UNUSED_KEYS: dict[str, tuple[str, ...]] = {
    "PPO": _GRADIENTS,
    "Hybrid": _SEGMENTS,
    "Auto": (*_SEGMENTS, "max_grad_norm"),
    "SAC": _GRADIENTS,
    "SAPO": _SEGMENTS,
    "WorldModel": _GRADIENTS,
}
