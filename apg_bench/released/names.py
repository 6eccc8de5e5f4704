"""Where each name that an earlier release offered is now."""

_WARP_ROLLOUT = ("backward", "forward", "groups", "kernels", "layout", "network", "normalizer")
_PAPER_TASKS = "point_mass_simple", "point_mass_navigate", "push_t", "franka_reach"
_ANALYTIC = *_PAPER_TASKS, "push_t_contact", "cartpole_swingup", "t_block", "arm_view"
# Old module -> its new place.
MODULES = {
    **{f"engines.fused.{name}": f"released.{name}" for name in _WARP_ROLLOUT},
    **{f"algos.{name}": f"released.{name}" for name in ("gae_fused", "minibatch_fused")},
    "tasks.warp_math": "released.warp_math",
    **{f"robots.{name}": f"physics.{name}" for name in ("spatial", "model", "kinematics")},
    **{f"robots.{name}": f"tasks.analytic.{name}" for name in ("urdf", "poses", "newton_arm", "newton_cartpole")},
    **{f"tasks.{name}": f"tasks.analytic.{name}" for name in _ANALYTIC},
    **{f"tasks.{name}": f"tasks.robots.{name}" for name in ("gym_robot", "locomotion", "reach")},
    "tasks.robot_task": "tasks.robots.base",
    "aliases": "released",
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
    "engines.fused.room": _all_in("engines.fused.buffer", "ENVS OUTCOMES HISTORY")
    | {"Room": "engines.fused.buffer.RolloutBuffer"},
    "engines.adjoints": {"faded": "engines.adjoints.scaled_gradient"},
    "robots.pairs": _all_in("physics.pairs", "PLANE SPHERE CAPSULE CYLINDER BOX ROUND MAX_GEOMS Pair")
    | _all_in("released.physics", "MAX_PLANE_PAIRS MAX_ROUND_PAIRS contact_pairs"),
    "robots.collision": _all_in("released.physics", "Touch Geom on_plane segments between_segments")
    | {"FAR": "physics.collision.FAR"},
    "robots.constraints": _all_in("released.physics", "Rows PlaneContact softness soft_rows limit_rows friction_rows")
    | _all_in("released.physics", "plane_contact at_points round_contact_rows ball_limit_rows"),
    "robots.smooth": _all_in("released.physics", "System link_terms passive_forces actuator_forces")
    | {"damping": "physics.passive.joint_damping"},
    "robots.solver": _all_in("released.physics", "Solution Factors Problem"),
}
# The modules of `NAMES` that no longer have a file.
GONE = ["config.tasks", "config.algos", "config.outline", "engines.fused.room"]
GONE += [module for module in NAMES if module.startswith("robots.")]
