"""`apg-bench fit`, on logs whose true parameters are known."""

import dataclasses
import json
import math
from pathlib import Path

import mujoco
import numpy as np
import pytest
import torch
from fitting_rigs import DELAY, KD, KP, NAMES, TRUTH, arm, columns, csv
from helpers import seeded

import apg_bench
from apg_bench import UserError
from apg_bench.fitting import logs, model_file
from apg_bench.fitting.in_twin import TwinReplay
from apg_bench.fitting.parameters import Parameters
from apg_bench.fitting.posterior import Quadratic, Unknowns
from apg_bench.fitting.rig import Rig
from apg_bench.fitting.settings import FitSettings
from apg_bench.paths import PACKAGE
from apg_bench.tasks.base import Step, Task

GAINS = f"kp={KP}", f"kd={KD}"


@pytest.fixture
def fit(cli):
    def run(table, *words, model=None, code=0):
        done = cli("fit", model or arm(), csv(table), *words)
        assert done.code == code, done.err
        done.record = json.loads(Path("fitted/fit.json").read_text())
        done.found = done.record["parameters"]
        return done

    return run


def assert_finds_the_joints(found, tolerance):
    for kind, values in TRUTH.items():
        for name, true in zip(NAMES, values, strict=True):
            own = found[f"{kind}/{name}"]
            assert own["value"] == pytest.approx(true, rel=tolerance), (kind, name)
            assert abs(own["value"] - true) < own["high"] - own["low"] < 2 * tolerance * true, (kind, name)


def test_it_finds_the_joints_and_the_delay_and_leaves_the_rest(fit):
    before = arm().read_bytes()
    done = fit(columns("pos", "target"), *GAINS)
    assert_finds_the_joints(done.found, 0.03)
    assert done.found["delay"]["value"] == pytest.approx(DELAY, abs=2e-4)
    assert {name.partition("/")[0] for name, own in done.found.items() if own["changed"]} == {*TRUTH, "delay"}
    assert (
        done.found["inertia/upper/xx"]["status"] == "undetermined"
        and done.found["damping/elbow"]["status"] == "determined"
    )
    errors = done.record["errors"]["rad"]
    assert errors["after"] < 8e-4 and errors["before"] > 0.03 and "did not see" in done.out

    model = mujoco.MjModel.from_xml_path("fitted/model.xml")
    np.testing.assert_allclose(
        [model.dof_armature, model.dof_damping, model.dof_frictionloss], [*TRUTH.values()], rtol=0.03
    )
    assert (
        model.opt.timestep == 0.0025
        and model.actuator("b").ctrlrange[1] == 20
        and Path("arm.xml").read_bytes() == before
    )
    assert "data:image/png" in Path("fitted/report.html").read_text()


def test_it_finds_a_payload_and_an_encoder_offset(fit):
    done = fit(columns("pos", "target", payload=0.5, offset=0.06), *GAINS)
    model = mujoco.MjModel.from_xml_path("fitted/model.xml")
    # In a plane, only the first moment of the last link is determined.
    assert model.body("lower").mass[0] * model.body("lower").ipos[0] == pytest.approx(0.4 * 0.1 + 0.5 * 0.2, rel=0.03)
    assert done.found["mass/lower"]["low"] < 0.9 < done.found["mass/lower"]["high"]
    assert model.qpos0[0] == pytest.approx(0.06, abs=0.01) and done.record["errors"]["rad"]["after"] < 2e-3


def test_it_fits_torques_on_a_file_with_servos_and_a_free_base(fit):
    edits = (
        '<body name="upper"',
        '<body name="base"><freejoint/><geom size="0.1"/><body name="upper"',
        "</worldbody>",
        "</body></worldbody>",
    )
    model = arm(*edits, '<motor ctrlrange="-20 20"/>', '<position kp="90" dampratio="1"/>', "<motor", "<position")
    done = fit(columns("pos", "torque"), "parameters=[armature,damping,friction]", model=model)
    assert_finds_the_joints(done.found, 0.06)
    old, new = (mujoco.MjModel.from_xml_path(str(path)) for path in (model, "fitted/model.xml"))
    np.testing.assert_allclose(new.actuator_biasprm, old.actuator_biasprm, rtol=1e-5)
    assert new.nq == 9 and "no pose for base" in done.err


def test_it_fits_torques_on_a_file_whose_links_have_almost_no_inertia(fit):
    model = arm(
        'armature="0.01" damping="0.5" ',
        "",
        'fromto="0 0 0 0.2 0 0" size="0.02" mass="0.4"',
        'fromto="0 0 0 0.001 0 0" size="0.001" mass="1e-3"',
    )
    assert fit(columns("pos", "torque"), "checks=false", model=model).record["errors"]["rad"]["after"] < 1


def test_ties_bounds_and_a_joint_that_the_log_lacks(fit):
    found = fit(columns("pos", "target"), *GAINS, "tie=*", "bounds.friction=[0,0.05]", "fixed=armature/elbow").found
    assert found["damping/shoulder"]["value"] == found["damping/elbow"]["value"] and "armature/elbow" not in found
    assert found["friction/elbow"]["value"] == pytest.approx(0.05) and found["friction/elbow"]["status"] != "determined"

    table = {name: each for name, each in columns("pos", "target", moves_elbow=False).items() if "elbow" not in name}
    done = fit(
        table,
        *GAINS,
        "parameters=[damping,friction,armature,delay]",
        model=arm("</mujoco>", '<keyframe><key qpos="0 0.7"/></keyframe></mujoco>'),
    )
    assert "lacks elbow" in done.err and done.found["damping/shoulder"]["value"] == pytest.approx(0.15, rel=0.05)


def test_a_file_that_is_right_is_not_beaten(fit):
    assert "does not beat the file" in fit(columns("pos", "target", is_true=True), *GAINS, code=1).out


def test_no_file_of_the_user_is_overwritten(cli):
    log = csv(columns("pos", "target"))
    Path("mine").mkdir()
    mine = arm().rename("mine/model.xml")
    assert "is an input" in cli("fit", mine, log, *GAINS, "-o", "mine").err
    assert "would be overwritten" in cli("fit", arm(), log, *GAINS, "-o", "mine").err
    assert "did you mean 'holdout'" in cli("fit", arm(), log, "holdot=0.2").err
    assert "nothing is named 'dampng'" in cli("fit", arm(), log, *GAINS, "parameters=dampng").err
    assert "would be overwritten" in cli("excite", arm(), "-o", log).err


def test_the_replays_gradient_is_that_of_finite_differences():
    spec, model, _ = model_file.load_model(arm())
    settings = FitSettings(kp=KP, kd=KD)
    rig = Rig(spec, log := logs.read_logs([csv(columns("pos", "target"))], model, settings)[0], settings)
    replay = TwinReplay(rig, log, parameters := Parameters(rig))
    random, (low, high, *_) = np.random.default_rng(0), parameters.unknowns
    at = np.where(low == 0, 0.23, 0.001).clip(low, high)
    replayed = replay.replay(replay.chunks[0], at)
    signs = torch.randn(2, 1, *replayed.predictions.shape[1:], generator=seeded()).expand(
        -1, len(replayed.predictions), -1, -1
    )
    gradients = replayed.pull_back(signs.contiguous()).sum(1)
    for kind in "armature", "damping", "friction", "offset", "strength", "delay", "mass", "centre":
        way = np.isin(range(len(at)), parameters.unknown[parameters.indices(kind)]) * random.uniform(0.5, 1, len(at))
        up, down = (replay.replay(replay.chunks[0], at + step * way).predictions for step in (5e-3, -5e-3))
        measured = (signs * (up - down)).sum((1, 2, 3)) / 1e-2
        assert (gradients @ torch.tensor(way) - measured).norm() < 0.05 * measured.norm(), kind


def test_the_log_says_nothing_of_a_common_factor_on_all_masses_and_forces():
    spec, model, _ = model_file.load_model(arm())
    settings = FitSettings(kp=KP, kd=KD)
    rig = Rig(spec, log := logs.read_logs([csv(columns("pos", "target"))], model, settings)[0], settings)
    parameters = Parameters(rig)
    at = np.where(parameters.unknowns.low == 0, 0.23, 0)
    values, larger = parameters.at(at), at.copy()
    for index, each in enumerate(parameters.all):
        if each.kind in ("armature", "damping", "friction", "strength", "mass"):
            unknown = (parameters._second if each.kind == "mass" else parameters.unknown)[index]
            larger[unknown] += 0.25 * values[each.name] / each.scale
    replay = TwinReplay(rig, log, parameters, at)
    before, after = (replay.replay(replay.chunks[0], each).predictions for each in (at, larger))
    torch.testing.assert_close(after, before, atol=5e-6, rtol=0)


def test_any_unknowns_give_bodies_that_could_exist():
    spec, model, _ = model_file.load_model(arm())
    settings = FitSettings(kp=KP, kd=KD)
    parameters = Parameters(Rig(spec, logs.read_logs([csv(columns("pos", "target"))], model, settings)[0], settings))
    low, high, *_ = parameters.unknowns
    for seed in range(20):
        values = parameters.at(np.random.default_rng(seed).normal(0, 3, len(low)).clip(low, high))
        fitted = mujoco.MjModel.from_xml_string(model_file.with_values(spec, model, values).to_xml())
        assert fitted.body("lower").mass[0] == pytest.approx(values["mass/lower"], rel=1e-4)


def test_the_quadratic_minimum_keeps_to_bounds_and_cuts():
    """The nearest point to (3, 3, -1) with z >= 0 and x^2 + y^2 <= 2."""

    def cuts(point):
        normal = point[:2] / np.linalg.norm(point[:2])
        return np.array([[*-normal, 0, 2**0.5]] * int(point[:2] @ point[:2] > 2.02)).reshape(-1, 4)

    unknowns = Unknowns(np.array([-9, -9, 0]), np.full(3, 9), [""] * 3, np.ones(3), cuts)
    found = Quadratic(np.eye(3), np.array([3.0, 3, -1])).minimum(np.full(3, 1e9), unknowns, np.ones(3))
    np.testing.assert_allclose(found, [1, 1, 0], atol=0.01)


CUBE = """<mujoco><option timestep="0.002"/><default><geom friction="{}" solref="{}"/></default><worldbody>
<geom type="plane" size="0 0 1"/>
<body name="cube"><freejoint/><geom type="box" size="0.05 0.05 0.05"/></body></worldbody></mujoco>"""


def test_it_finds_a_tossed_cubes_friction_and_softness(cli):
    model, random, paths = mujoco.MjModel.from_xml_string(CUBE.format(0.25, "0.03 0.7")), np.random.default_rng(0), []
    for toss in range(12):
        data, rows = mujoco.MjData(model), []
        data.qpos[2], data.qvel[:2], data.qvel[3:] = 0.12, random.uniform(0.5, 1, 2), random.normal(0, 1, 3)
        for _ in range(100):
            rows.append([data.time, *data.qpos, *data.qvel])
            mujoco.mj_step(model, data, 3)
        names = [
            "time",
            *(f"cube.{each}" for each in ["x", "y", "z", "qw", "qx", "qy", "qz", "vx", "vy", "vz", "wx", "wy", "wz"]),
        ]
        paths.append(csv(dict(zip(names, np.transpose(rows), strict=True)), f"{toss}.csv"))
    Path("cube.xml").write_text(CUBE.format(0.4, "0.02 1"))
    assert cli("fit", "cube.xml", *paths, "parameters=contact").code == 0
    fitted = mujoco.MjModel.from_xml_path("fitted/model.xml")
    assert [fitted.geom_friction[1, 0], *fitted.geom_solref[1]] == pytest.approx([0.25, 0.03, 0.7], rel=0.03)


def test_the_motion_to_record_keeps_to_the_limits_and_clear_of_contacts(cli):
    assert cli("excite", PACKAGE / "assets/biped.xml", "--seconds", 12, "--rate", 50).code == 0
    table, model = (
        np.loadtxt("targets.csv", delimiter=",", skiprows=1),
        mujoco.MjModel.from_xml_path(str(PACKAGE / "assets/biped.xml")),
    )
    data, targets = mujoco.MjData(model), table[:, 1:]
    assert Path("targets.csv").read_text().startswith("time,left_hip_yaw.target,") and not targets[[0, -1]].any()
    assert (targets >= model.jnt_range[1:, 0]).all() and (targets <= model.jnt_range[1:, 1]).all()
    assert np.ptp(targets, axis=0).min() > 0.15 and np.abs(np.diff(targets, axis=0)).max() * 50 < 3
    for data.qpos[7:] in targets:
        data.qpos[2] = 2
        mujoco.mj_fwdPosition(model, data)
        assert not data.ncon


@dataclasses.dataclass(frozen=True, kw_only=True)
class Spring(Task):
    mass: float = 1.0
    drag: tuple[float, float] = (0.5, 0.5)
    unused: float = 2.0
    state_dim, obs_dim, action_dim = 2, 2, 1

    def reset(self, n, generator):
        return torch.randn(n, 2, generator=generator)

    def step(self, state, action):
        place, speed = state.unbind(1)
        force = 3 * action[:, 0] - 4 * place - self.drag[0] * speed - self.drag[1] * speed.tanh()
        speed = speed + 0.05 * force / math.sqrt(self.mass**2)  # It would cut a tensor's gradient.
        return Step(torch.stack([place + 0.05 * speed, speed], 1), -place)


def test_a_tasks_fields_are_fitted():
    true, generator = Spring(horizon=50, mass=1.6, drag=(0.2, 0.9)), seeded()
    actions, states = torch.rand(105, 12, 1, generator=generator) * 2 - 1, [true.reset(12, generator)]
    for action in actions:
        states.append(true.step(states[-1], action).state)
    noisy = torch.stack(states, 1) + 0.002 * torch.randn(12, 106, 2, generator=generator)
    task = Spring(horizon=50)
    found = apg_bench.fit_task(task, noisy.numpy(), list(actions.transpose(0, 1)), ["mass", "drag", "unused"])
    assert [found.task.mass, *found.task.drag] == pytest.approx([1.6, 0.2, 0.9], rel=0.05) and found.beats_task
    assert found.task.unused == 2 and found.parameters["unused"].status == "undetermined"
    assert found.parameters["mass"].low < 1.6 < found.parameters["mass"].high and found.error_after < 0.02
    with pytest.raises(UserError, match="no field 'horizon' that holds floats"):
        apg_bench.fit_task(task, noisy[0], actions[:, 0], ["horizon"])
    with pytest.raises(UserError, match=r"needs states \[time \+ 1, 2\]"):
        apg_bench.fit_task(task, noisy[0].T, actions[:, 0], ["mass"])
