"""Names that moved, and stay importable from their old places."""

import importlib
import importlib.util
import sys
from collections.abc import Callable
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_WARP_ROLLOUT = ("backward", "forward", "groups", "kernels", "layout", "network", "normalizer")
_PAPER_TASKS = "point_mass_simple", "point_mass_navigate", "push_t", "franka_reach"
_ANALYTIC = *_PAPER_TASKS, "push_t_contact", "cartpole_swingup", "t_block", "arm_view"
# Old module -> its new place.
MODULES = {
    **{f"engines.fused.{name}": f"released.{name}" for name in _WARP_ROLLOUT},
    **{f"algos.{name}": f"released.{name}" for name in ("gae_fused", "minibatch_fused")},
    "tasks.warp_math": "released.warp_math",
    **{f"robots.{name}": f"_physics.{name}" for name in ("spatial", "model", "kinematics")},
    **{f"robots.{name}": f"tasks.analytic.{name}" for name in ("urdf", "poses", "newton_arm", "newton_cartpole")},
    **{f"tasks.{name}": f"tasks.analytic.{name}" for name in _ANALYTIC},
    **{f"tasks.{name}": f"tasks.robots.{name}" for name in ("gym_robot", "locomotion", "reach")},
    "tasks.robot_task": "tasks.robots.base",
}


def _all_in(home: str, names: str) -> dict[str, str]:
    return {name: f"{home}.{name}" for name in names.split()}


# Old module -> old name -> new place. A component is now its own settings.
NAMES = {
    "config.tasks": {
        "TaskSettings": "config.components.TaskSettings",
        "PlanarSettings": "released.settings.PlanarSettings",
        "PointMassSimpleSettings": "tasks.analytic.point_mass_simple.PointMassSimple",
        "PointMassNavigateSettings": "tasks.analytic.point_mass_navigate.PointMassNavigate",
        "PushTSettings": "tasks.analytic.push_t.PushT",
        "FrankaReachSettings": "tasks.analytic.franka_reach.FrankaReach",
        "PushTContactSettings": "tasks.analytic.push_t_contact.PushTContact",
        "CartpoleSwingupSettings": "tasks.analytic.cartpole_swingup.CartpoleSwingup",
        "GymTaskSettings": "tasks.gym.GymTask",
    },
    "config.algos": {
        "AlgorithmSettings": "config.components.AlgorithmSettings",
        "PPOSettings": "algos.ppo.PPO",
        "APGSettings": "algos.apg.APG",
        "MonteCarloSettings": "algos.bootstraps.MonteCarlo",
        "CriticSettings": "algos.bootstraps.Critic",
        "TDLambdaSettings": "algos.td_lambda.TDLambda",
        "FixedSettings": "algos.segments.Fixed",
        "AdaptiveSettings": "algos.segments.Adaptive",
    },
    "config.outline": {"outline": "config.user_modules.import_module", "LIGHT": "released.constants.LIGHT"},
    "config.comparison": {"UNUSED_BY_PPO": "released.constants.UNUSED_BY_PPO"},
    "config.machine": {"MAX_FUSED_WIDTH": "released.constants.MAX_FUSED_WIDTH"},
    "compiler.cuda": _all_in("released.warp_program", "Numbers kernel_of"),
    "engines.fused.engine": {name: f"released.constants.{name}" for name in ("CPU_TILE", "CUDA_TILE", "Struct")},
    "robots.pairs": _all_in("_physics.pairs", "PLANE SPHERE CAPSULE CYLINDER BOX ROUND MAX_GEOMS Pair")
    | _all_in("robots._released", "MAX_PLANE_PAIRS MAX_ROUND_PAIRS contact_pairs"),
    "robots.collision": _all_in("robots._released", "Touch Geom on_plane segments between_segments")
    | {"FAR": "_physics.collision.FAR"},
    "robots.constraints": _all_in("robots._released", "Rows PlaneContact softness soft_rows limit_rows friction_rows")
    | _all_in("robots._released", "plane_contact at_points round_contact_rows ball_limit_rows"),
    "robots.smooth": _all_in("robots._released", "System link_terms passive_forces actuator_forces")
    | {"damping": "_physics.passive.joint_damping"},
    "robots.solver": _all_in("robots._released", "Solution Factors Problem"),
}
_GONE = (
    "config.tasks",
    "config.algos",
    "config.outline",
    *(module for module in NAMES if module.startswith("robots.")),
)


def _current_target(target: str) -> str:
    """A `_target_` under its class's present module."""
    module, _, name = target.rpartition(".")
    new = MODULES.get(module.removeprefix("apg_bench.")) if module.startswith("apg_bench.") else None
    return f"apg_bench.{new}.{name}" if new else target


def moved_from(module: str) -> Callable[[str], Any]:
    """A module's `__getattr__`, for its entries in `NAMES`."""

    def find(name: str) -> Any:
        if not (place := NAMES[module.removeprefix("apg_bench.")].get(name)):
            raise AttributeError(f"module {module!r} has no attribute {name!r}")
        home, _, new_name = place.rpartition(".")
        return getattr(importlib.import_module(f"apg_bench.{home}"), new_name)

    return find


class OldModules:
    """Finds and loads the modules that no longer have a file."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        is_old = name.startswith("apg_bench.") and name.removeprefix("apg_bench.") in (*MODULES, *_GONE)
        return importlib.util.spec_from_loader(name, self) if is_old else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        if new := MODULES.get(module.__name__.removeprefix("apg_bench.")):
            sys.modules[module.__name__] = importlib.import_module(f"apg_bench.{new}")
        else:
            vars(module)["__getattr__"] = moved_from(module.__name__)
