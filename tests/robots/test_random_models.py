"""Random models from every supported feature, against MuJoCo's steps, sensors and finite differences."""

import mujoco
import numpy as np
import pytest
import torch
from helpers import seeded
from hypothesis import given, settings
from hypothesis import strategies as st
from random_models import FEATURES, SHAPES, RandomModel

from apg_bench.compiler.compiled import apply, compile_function
from apg_bench.compiler.program import Function
from apg_bench.physics.sensors import kind_of, needs_forces
from apg_bench.robots import Robot, State, Variation
from apg_bench.robots.reference import stepping_in_mujoco

quick = settings(derandomize=True, deadline=None, database=None, phases=["generate"])


def robot_of(seed, features, shapes=SHAPES):
    robot = Robot(mujoco.MjModel.from_xml_string(RandomModel(seed, features, shapes).xml))
    assert not robot.missing
    return robot


def exact_robot(seed, leave_out=(), shapes=SHAPES):
    """One with about half of the features, and without what the twin is known to follow only roughly."""
    random = np.random.default_rng([seed, 1])
    features = {name for name in FEATURES if random.random() < 0.5} - set(leave_out)
    mj = mujoco.MjModel.from_xml_string(
        RandomModel(seed, features, shapes if "self_contact" in features else SHAPES).xml
    )
    mj.opt.ccd_tolerance, mj.opt.ccd_iterations = 1e-12, 200
    if Robot(mj).approximations:
        mj.opt.integrator = mujoco.mjtIntegrator.mjINT_EULER
    robot = Robot(mj)
    assert not robot.missing and not robot.approximations
    return robot, features


def visited(robot, envs=4, times=8):
    """States and controls along MuJoCo's own episodes."""
    generator, rows = seeded(), []
    state = State(*(part.double() for part in robot.start(envs)))
    state = state._replace(qvel=torch.randn(state.qvel.shape, generator=generator).double())
    with stepping_in_mujoco():
        for _ in range(times):
            ctrl = 2.4 * torch.rand(envs, robot.nu, generator=generator).double() - 1.2
            rows.append((*(state := robot.advance(state, ctrl, 15).state), ctrl))
    *state, ctrl = (torch.cat(parts) for parts in zip(*rows, strict=True))
    return State(*state), ctrl


def variation_of(robot, envs):
    mj, generator = robot.mj, seeded()
    shapes = {"mass": [mj.nbody], "friction": [], "gain": [mj.nu], "servo_damping": [mj.nu]}
    shapes |= {name: [mj.nv] for name in ("armature", "damping", "frictionloss", "invweight")}
    factors = {name: 0.5 + torch.rand(envs, *shape, generator=generator).double() for name, shape in shapes.items()}
    shift = 0.02 * torch.randn(envs, mj.nbody, 3, generator=generator).double()
    factors |= {
        name: 1 + factors["friction"].roll(by) / 2
        for by, name in enumerate(["contact_time", "contact_damping_ratio"], 1)
    }
    spread = torch.randn(envs, mj.nbody, 3, 3, generator=generator).double()
    moments = (spread @ spread.mT + torch.eye(3)) * torch.tensor(mj.body_inertia.mean(1) / 8)[:, None, None]
    inertia = moments.diagonal(0, 2, 3).sum(2)[..., None, None] * torch.eye(3) - moments
    factors |= (
        {} if (mj.body_simple * mj.body_dofnum).any() or mj.opt.density or mj.opt.viscosity else {"inertia": inertia}
    )
    return Variation(**factors, centre_of_mass=shift * torch.tensor(mj.body_simple == 0)[:, None])


def errors(ours, theirs, least=1e-3):
    return (ours - theirs).flatten(1).norm(dim=1) / theirs.flatten(1).norm(dim=1).clamp_min(least)


@pytest.mark.parametrize("seed", range(60))
def test_a_step_and_all_that_it_senses_match_mujoco(seed):
    robot, features = exact_robot(seed)
    state, ctrl = visited(robot)
    variation = variation_of(robot, len(ctrl)) if seed % 2 else None
    ours = robot.advance(state, ctrl, 1, variation)
    with stepping_in_mujoco():
        theirs = robot.advance(state, ctrl, 1, variation)
    pairs = {
        name: (a - start, b - start)
        for name, start, a, b in zip(State._fields, state, ours.state, theirs.state, strict=True)
    }
    pairs |= {name: (getattr(ours, name), getattr(theirs, name)) for name in ("contact_wrenches", "actuator_force")}
    for sensor in range(robot.mj.nsensor):
        if needs_forces(robot.mj, sensor):
            pairs[f"{kind_of(robot.mj, sensor)} {sensor}"] = (
                ours.sensor(("sensor", sensor)),
                theirs.sensor(("sensor", sensor)),
            )
    # In every state. A search for contacts stops at a tolerance, and a loose body's force sensor reads only rounding.
    tolerance = 1e-3 if features & {"terrain", "self_contact"} else 1e-4
    worst = {name: errors(*pair, 1 if name[-1].isdigit() else 1e-3).max() for name, pair in pairs.items()}
    assert not {name: error for name, error in worst.items() if not error < tolerance}


def test_drag_that_is_integrated_explicitly_is_warned_of_and_stays_near_mujocos():
    robot = robot_of(758, ["equalities", "fluid", "tendons"])
    state, ctrl = visited(robot)
    ours = robot.advance(state, ctrl).state.qvel
    with stepping_in_mujoco():
        theirs = robot.advance(state, ctrl).state.qvel
    assert "ellipsoids in a fluid" in robot.approximations[0]
    assert errors(ours - state.qvel, theirs - state.qvel).max() < 0.02


RARE = {
    "a ball's servo turns the shorter way round": """<worldbody><body><joint name="a" type="ball"/><geom size=".1"/>
        </body></worldbody><actuator><position joint="a" gear="1 0 0"/></actuator>""",
    "a tendon's servo pulls a joint that is at its limit of force": """<option integrator="implicitfast"/><worldbody>
        <body><joint name="a" actuatorfrcrange="-1 1"/><geom size=".1"/><body><joint name="b"/><geom size=".1"/></body>
        </body></worldbody><tendon><fixed name="t"><joint joint="a" coef="1"/><joint joint="b" coef="1"/></fixed>
        </tendon><actuator><position tendon="t" kp="10" kv="2"/></actuator>""",
}


@pytest.mark.parametrize("case", RARE)
def test_a_rare_case_matches_mujoco(case):
    robot = Robot(mujoco.MjModel.from_xml_string(f"<mujoco>{RARE[case]}</mujoco>"))
    (data := mujoco.MjData(robot.mj)).ctrl = 4
    mujoco.mj_step(robot.mj, data)
    qvel = robot.advance(robot.start(1), torch.full((1, 1), 4.0)).state.qvel[0]
    assert qvel.tolist() == pytest.approx(data.qvel, rel=1e-4)


@settings(quick, max_examples=5)
@given(st.integers(0, 10_000))
def test_sensors_of_motion_match_mujoco(seed):
    robot = robot_of(seed, FEATURES)
    state, data = State(*(part[-1:] for part in visited(robot, 1)[0])), mujoco.MjData(robot.mj)
    data.qpos, data.qvel, data.act = (part[0].numpy() for part in state)
    mujoco.mj_forward(robot.mj, data)
    readings = robot.read(state)
    for sensor in range(robot.mj.nsensor):
        if not needs_forces(robot.mj, sensor):
            kind = kind_of(robot.mj, sensor)
            np.testing.assert_allclose(
                readings.sensor(("sensor", sensor))[0], data.sensor(sensor).data, atol=1e-9, err_msg=kind
            )
    np.testing.assert_allclose(readings.position("a")[0], data.site("a").xpos, atol=1e-12)
    np.testing.assert_allclose(readings.rotation(("body", "a"))[0].flatten(), data.body("a").xmat, atol=1e-12)


def slope_errors(robot):
    """The gradient along a random direction, against MuJoCo's central difference.

    A long step may cross a switch and a short one is noisy, so the nearer of two counts.
    """
    state, ctrl = visited(robot)
    inputs, generator = [part.requires_grad_() for part in (*state, ctrl)], seeded()
    ways = [torch.randn(part.shape, generator=generator).double() for part in inputs]
    weights = torch.randn(robot.nv, generator=generator).double()

    def outcome(step):
        *moved, control = (part + step * way for part, way in zip(inputs, ways, strict=True))
        after = robot.advance(State(*moved), control, 2)
        return after.state.qvel @ weights + 1e-3 * after.contact_wrenches[:, 1].sum(1)

    gradients = torch.autograd.grad(outcome(0).sum(), inputs, materialize_grads=True)
    slopes = sum((gradient * way).sum(1) for gradient, way in zip(gradients, ways, strict=True))
    with stepping_in_mujoco():
        differences = [(outcome(step) - outcome(-step)) / (2 * step) for step in (1e-6, 1e-8)]
    assert slopes.isfinite().all()
    return torch.minimum(*(errors(slopes[:, None], each[:, None], 0.1) for each in differences))


@pytest.mark.parametrize("seed", range(100, 125))
def test_gradients_match_mujocos_finite_differences(seed):
    """Contacts that MuJoCo searches for are too noisy for differences, and have their own test."""
    robot, _ = exact_robot(seed, ["terrain"], SHAPES[:2])
    assert slope_errors(robot).max() < 2e-4


@pytest.mark.parametrize(
    ("seed", "features"),
    [(1, FEATURES), (2, ["floor", "self_contact", "limits"]), (3, ["floor", "elliptic", "tendons"]), (4, ["fluid"])],
)
def test_the_compiled_step_and_its_gradient_match_pytorch(seed, features):
    robot = robot_of(seed, features)
    state, ctrl = visited(robot, 5)
    varied = variation_of(robot, len(ctrl))
    inputs = [
        part.float()
        for part in (
            *state,
            ctrl,
            torch.stack([varied.friction, varied.contact_time, varied.contact_damping_ratio], 1),
            varied.frictionloss,
        )
    ]
    touches = np.flatnonzero(robot.mj.sensor_type == int(mujoco.mjtSensor.mjSENS_TOUCH))

    def step(qpos, qvel, act, ctrl, of_contacts, frictionloss):
        own = dict(zip(["friction", "contact_time", "contact_damping_ratio"], of_contacts.unbind(1), strict=True))
        after = robot.advance(State(qpos, qvel, act), ctrl, 2, Variation(**own, frictionloss=frictionloss))
        touch = torch.cat([after.sensor(("sensor", number)) for number in touches], 1)
        return [after.state.qvel, 0.01 * after.contact_wrenches.flatten(1), 0.01 * touch]

    def results(call, dtype):
        leaves = [part.to(dtype).clone().requires_grad_() for part in inputs]
        outputs = torch.cat(call(*leaves), 1)
        total = (outputs * torch.randn(outputs.shape, generator=seeded())).sum()
        return outputs, torch.cat(torch.autograd.grad(total, leaves, materialize_grads=True), 1)

    compiled = compile_function(Function(step, tuple(part.shape[1] for part in inputs), (6, 3)), lambda _: inputs, None)
    (values, gradients), (true_values, true_gradients) = (
        results(lambda *x: apply(compiled, *x), torch.float32),
        results(step, torch.float64),
    )
    # In float32, one or two of the 40 states may fall on the other side of a switch.
    assert (errors(values, true_values) > 1e-3).sum() <= 1 and values.isfinite().all()
    assert (errors(gradients, true_gradients) > 3e-3).sum() <= 2 and gradients.isfinite().all()
    # What an env's neighbours touch changes the order of the elimination, and so only the rounding.
    alone = [torch.cat(apply(compiled, *(part[env, None] for part in inputs)), 1) for env in range(len(ctrl))]
    assert errors(torch.cat(alone), values).max() < 1e-3
