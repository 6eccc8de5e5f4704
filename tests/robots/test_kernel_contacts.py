"""The contacts that a GPU's kernel finds, against MuJoCo's own. The kernel runs on the CPU."""

import functools
import itertools
import re

import mujoco
import numpy as np
import pytest
import torch
from helpers import CPU, seeded

from apg_bench.compiler import cuda, nvrtc
from apg_bench.compiler.compiled import apply, compile_function
from apg_bench.compiler.program import Function, trace
from apg_bench.physics import convex, cpp
from apg_bench.physics.collider import Collider
from apg_bench.physics.model import Model
from apg_bench.physics.narrowphase import Narrowphase
from apg_bench.robots import Robot, State

GEOMS = {
    "plane": 'size="1 1 1"',
    "hfield": 'hfield="ground"',
    "sphere": 'size="0.04"',
    "capsule": 'size="0.03 0.07"',
    "ellipsoid": 'size="0.04 0.06 0.03"',
    "cylinder": 'size="0.05 0.04"',
    "box": 'size="0.08 0.05 0.03"',
    "mesh": 'mesh="foot"',
}
CLOSED = {"sphere-sphere", "sphere-capsule", "capsule-capsule"}
PAIRS = ["plane-mesh", *(f"hfield-{kind}" for kind in list(GEOMS)[2:])]
PAIRS += [
    pair for pair in map("-".join, itertools.combinations_with_replacement(list(GEOMS)[2:], 2)) if pair not in CLOSED
]
OUTPUTS = 1 + 10 * convex.MAX_POINTS


def assets():
    """Ground that is level in one half, and a foot whose flat sole has nine corners."""
    random = np.random.default_rng(0)
    heights = random.uniform(size=(9, 12))
    heights[:, :6] = 0.5
    angles = (np.arange(9) + random.uniform(-0.3, 0.3, 9)) * 2 * np.pi / 9
    sole = np.column_stack([0.07 * np.cos(angles), 0.045 * np.sin(angles), np.zeros(9)])
    dome = random.normal(size=(40, 3))
    dome[:, 2] = abs(dome[:, 2]) + 0.3
    vertices = np.concatenate([sole, dome / np.linalg.norm(dome, axis=1, keepdims=True) * [0.07, 0.045, 0.04]])
    elevation, vertex = (" ".join(map(str, each.ravel())) for each in (heights, vertices))
    field = f'<hfield name="ground" nrow="9" ncol="12" size="0.5 0.35 0.03 0.2" elevation="{elevation}"/>'
    return f'<asset>{field}<mesh name="foot" vertex="{vertex}"/></asset>'


def geom(kind, more=""):
    return f'<geom type="{kind}" {GEOMS[kind]} {more}/>'


def model_of(body, flags=""):
    xml = f"<mujoco><option><flag {flags}/></option>{assets()}<worldbody>{body}</worldbody></mujoco>"
    return mujoco.MjModel.from_xml_string(xml)


def narrowphase_of(body, flags=""):
    return Narrowphase(Collider(Model(model_of(body, flags)), None))


@functools.cache
def every_pair(flags=""):
    """The narrowphase of a model with each kind twice, and a kernel of (form, geoms, reach, placements) -> points."""
    fixed = "".join(geom(kind, f'name="{kind}0"') for kind in GEOMS)
    free = "".join(geom(kind, f'name="{kind}1"') for kind in list(GEOMS)[2:])
    narrowphase = narrowphase_of(f"{fixed}<body><freejoint/>{free}</body>", flags)
    return narrowphase, cuda.load_kernel(source_of(narrowphase), CPU)


def source_of(narrowphase):
    return f"""constexpr int BLOCK = {cuda.BLOCK};
    {cuda.header("scalar.h")}{cuda.header("slots.h")}
    #define EACH(index, count) for (int index = 0; index < (count); ++index)
    {cpp.tables(GEOM_SIZE=narrowphase.collider.sizes)}{narrowphase.source()}
    extern "C" __global__ void
    kernel(int, const float*, const float* in, const float*, float* out, float*, float* scratch) {{
        in += 28 * blockIdx.x, out += {OUTPUTS} * blockIdx.x;
        const Slots slots = (Slots)scratch;
        EACH(i, 24) slots[i] = in[4 + i];
        narrowphase::find_points(in[0], in[1], in[2], slots, slots + 12, in[3], slots + 24,
            [&](const float* point) {{ EACH(i, 10) out[1 + 10 * (int)out[0] + i] = point[i]; ++out[0]; }});
    }}"""


def rotation(vector):
    quat, matrix = np.array([1.0, 0, 0, 0]), np.zeros(9)
    mujoco.mju_quatIntegrate(quat, np.asarray(vector, float), 1)
    mujoco.mju_quat2Mat(matrix, quat)
    return matrix.reshape(3, 3)


def touching_poses(mj, geoms, how, reach, count):
    """Each pose [2, 12] in float32, with MuJoCo's points. The second geom comes from afar until it is deep enough."""
    data, random, is_ground = mujoco.MjData(mj), np.random.default_rng(0), mj.geom_type[geoms[0]] <= 1
    mujoco.mj_kinematics(mj, data)
    upright = data.geom_xmat[geoms].reshape(2, 3, 3).copy()  # A mesh's own axes are those of its inertia.

    def points_at(pose):
        data.geom_xpos[geoms], data.geom_xmat[geoms] = pose[:, :3], pose[:, 3:]
        points = convex.search(mj, data, *geoms, reach)
        return points[points[:, 0] < reach]

    for _ in range(count):
        turns = [rotation(3 * random.normal(size=3)) for _ in geoms]
        if how in ("resting", "parallel"):  # The first is on its head, or either on its side.
            quarters = random.choice([2, 2, 1]), random.choice([0, 0, 1])
            turns = [rotation([quarter * np.pi / 2, 0, 0]) for quarter in quarters]
        if how == "resting":
            tilt = rotation(random.normal(size=3) * 10 ** random.uniform(-3.5, -1.5))
            turns[1] = tilt @ rotation([0, 0, random.uniform(0, 7)]) @ turns[1]
        turns[0] = np.eye(3) if is_ground else turns[0]
        world, origin = rotation(random.normal(size=3) * (how != "parallel")), random.uniform(-0.5, 0.5, 3)
        mats = [(world @ turn @ mat).ravel() for turn, mat in zip(turns, upright, strict=True)]
        aside = random.uniform(-1, 1, 2) * ([0.5, 0.35] if is_ground else 0.05)

        def pose_at(height, mats=mats, aside=aside, world=world, origin=origin):
            return np.column_stack([[origin, origin + world @ [*aside, height]], mats])

        low, high = 0, 0.3
        for _ in range(14):
            low, high = (middle, high) if len(points_at(pose_at(middle := (low + high) / 2))) else (low, middle)
        depth = random.uniform(0.01, 0.04) if how == "deep" else 10 ** random.uniform(-4, -2.3)
        pose = pose_at(low - depth).astype(np.float32)
        exact = pose.astype(float)
        for row in exact:  # MuJoCo's tolerances are for axes that are orthogonal in float64.
            left, _, right = np.linalg.svd(row[3:].reshape(3, 3))
            row[3:] = (left @ right).ravel()
        yield pose, points_at(exact)


def both_searches(pair, how, reach, count, flags=""):
    """For each pose, the kernel's points and MuJoCo's."""
    narrowphase, kernel = every_pair(flags)
    mj, collider = narrowphase.mj, narrowphase.collider
    geoms = [mj.geom(f"{kind}{side}").id for side, kind in enumerate(pair.split("-"))]
    head = [collider.forms.index(tuple(mj.geom_type[geoms])), *collider.geoms.searchsorted(geoms), reach]
    poses, theirs = zip(*touching_poses(mj, geoms, how, reach, count), strict=True)
    inputs = torch.tensor(np.array([[*head, *pose.ravel()] for pose in poses]), dtype=torch.float32)
    found, scratch = torch.zeros(count, OUTPUTS), torch.zeros(24 + 2 * narrowphase.scratch, cuda.BLOCK)
    kernel(count, 1, count, inputs, inputs, inputs, found, scratch, scratch)
    assert not scratch[24 + narrowphase.scratch :].any()
    return [row[1:].reshape(-1, 10)[: int(row[0])] for row in found.numpy()], theirs


def errors(ours, theirs):
    """Of the distances, positions, normals and tangents. The order of the points does not matter."""
    if len(ours) != len(theirs):
        return np.full(4, np.inf)
    gaps = np.stack([np.linalg.norm(part, axis=2) for part in np.split(ours[:, None] - theirs, [1, 4, 7], 2)], 2)
    if not len(ours):
        return np.zeros(4)
    unlike, each = gaps[..., 1] + 0.01 * gaps[..., 2], np.arange(len(ours))
    return np.concatenate([gaps[each, unlike.argmin(1)], gaps[unlike.argmin(0), each]]).max(0)


def share_that_agrees(pair, ours, theirs):
    """On a curved surface, MuJoCo's own search stops up to 1e-6 short, which leaves its normal 1e-2 off."""
    is_curved = "ellipsoid" in pair or ("cylinder" in pair and pair != "sphere-cylinder")
    tolerances = [1e-5, 1e-3, 2e-2, 0] if is_curved else [2e-6, 2e-5, 1e-3, 0]
    return np.mean([(errors(*both) <= tolerances).all() for both in zip(ours, theirs, strict=True)])


@pytest.mark.parametrize("pair", PAIRS)
def test_a_pairs_points_are_mujocos(pair):
    for how, reach in [("random", 0), ("resting", 0), ("parallel", 0), ("random", 0.003), ("resting", 0.003)]:
        ours, theirs = both_searches(pair, how, reach, 60)
        assert np.mean([len(points) > 0 for points in theirs]) > 0.9
        # Many sets of four corners of a cylinder's cap have the same area, and MuJoCo's rounding chooses among them.
        has_ties = how != "random" and "cylinder" in pair and pair.split("-")[0] in ("hfield", "cylinder")
        is_level = how == "parallel" and "hfield" in pair  # Rounding chooses the deepest corner.
        assert share_that_agrees(pair, ours, theirs) >= (0.7 if has_ties else 0.85 if is_level else 0.95), (how, reach)


@pytest.mark.parametrize("pair", PAIRS)
def test_geoms_that_overlap_by_centimetres_are_as_deep_as_in_mujoco(pair):
    ours, theirs = both_searches(pair, "deep", 0, 150)
    deepest = np.array([[points[:, 0].min(initial=0) for points in each] for each in (ours, theirs)])
    assert (abs(deepest[0] - deepest[1]) > 2e-4).sum() <= (pair in ("hfield-ellipsoid", "hfield-cylinder")) * 3
    if "ellipsoid" not in pair and "cylinder" not in pair and "capsule" not in pair:
        assert share_that_agrees(pair, ours, theirs) >= 0.95


@pytest.mark.parametrize("pair", ["plane-mesh", "hfield-box", "box-box", "box-mesh"])
def test_a_file_can_turn_multiccd_off(pair):
    assert share_that_agrees(pair, *both_searches(pair, "resting", 0, 40, 'multiccd="disable"')) >= 0.95


def test_every_pair_compiles_for_a_gpu_within_a_small_stack():
    log = nvrtc.compile_for(90, source_of(every_pair("")[0])).log
    assert int(re.search(r"(\d+) bytes cumulative stack", log)[1]) < 7000


def test_what_stays_on_the_cpu_is_named_with_its_remedy(monkeypatch):
    body = f"{geom('box')}<body><freejoint/>{geom('box')}{{}}</body>"
    assert narrowphase_of(body.format(geom("mesh"))).needs_cpu is None
    assert narrowphase_of(body.format(""), 'nativeccd="disable"').needs_cpu is None
    older = narrowphase_of(body.format(geom("cylinder")), 'nativeccd="disable"')
    assert re.match('has cylinder-box contacts .* remove nativeccd="disable"', older.needs_cpu.replace("(", ""))
    monkeypatch.setattr("apg_bench.physics.narrowphase.MAX_NUMBERS", 1000)
    large = narrowphase_of(body.format(geom("mesh")))
    assert re.match("has box-mesh contacts .* maxhullvert", large.needs_cpu) and not large.source()


def heap():
    """A mesh that falls on a box on a height field, with a capsule and a sphere fixed to it, and states of that."""
    box = f'<body pos="0.05 0 0.06"><freejoint/>{geom("box")}</body>'
    parts = geom("mesh") + geom("capsule", 'pos="0.07 0 0.03" euler="90 0 0"') + geom("sphere", 'pos="-0.09 0 0.02"')
    robot = Robot(model_of(f'{geom("hfield")}{box}<body pos="0.05 0 0.14"><freejoint/>{parts}</body>'))
    data, random, states, kinds = mujoco.MjData(robot.mj), np.random.default_rng(0), [], set()
    for _ in range(16):
        mujoco.mj_resetData(robot.mj, data)
        data.qvel[:] = random.normal(size=12) * np.tile([0.3, 0.3, 0.3, 3, 3, 3], 2)
        for _ in range(4):
            mujoco.mj_step(robot.mj, data, 50)
            states.append(np.append(data.qpos, data.qvel))
            kinds |= {tuple(robot.mj.geom_type[contact.geom]) for contact in data.contact}
    assert len(kinds) >= 6

    def step(qpos, qvel):
        return [robot.advance(State(qpos, qvel, qpos[:, :0]), qpos[:, :0], 2).state.qvel - qvel]

    return Function(step, (14, 12), (2, 1)), torch.tensor(np.array(states)).float().split([14, 12], 1)


def test_a_step_in_the_kernel_has_pytorchs_values_and_gradients():
    function, inputs = heap()
    program = trace(function, [part[:1] for part in inputs])
    assert not any(native.needs_cpu for native in program.natives)

    def results(call):
        leaves = [part.clone().requires_grad_() for part in inputs]
        change = call(*leaves)[0]
        total = (change * torch.randn(change.shape, generator=seeded())).sum()
        return change, torch.cat(torch.autograd.grad(total, leaves), 1)

    ours = results(functools.partial(apply, cuda.CudaProgram(program, CPU)))
    for found, true, tolerance in zip(ours, results(function.call), (1e-3, 3e-3), strict=True):
        relative = (found - true).norm(dim=1) / true.norm(dim=1)
        assert found.isfinite().all() and (relative > tolerance).sum() <= 6  # Of 64, for ties and switches.


def test_an_edge_that_leans_on_a_height_field_has_a_gradient_of_the_true_size():
    """Meshes and height fields count as flat, so the gradient is only near the finite difference."""
    function, (qpos, qvel) = heap()
    qpos, qvel = qpos.double().requires_grad_(), qvel.double()
    along, weights = (torch.randn(part.shape, generator=seeded()).double() for part in (qpos, qvel))
    with torch.no_grad():
        ahead, behind = ((function.call(qpos + step * along, qvel)[0] * weights).sum(1) for step in (1e-6, -1e-6))
    true = (ahead - behind) / 2e-6
    found = (torch.autograd.grad((function.call(qpos, qvel)[0] * weights).sum(), qpos)[0] * along).sum(1)
    assert found.abs().max() < 2 * true.abs().max() and ((found - true) / true).abs().median() < 0.15


def test_a_box_may_lie_on_another_face_in_each_env():
    """One env has four points on a plane, and a vector of envs up to eight."""
    xml = '<geom type="plane" size="0 0 1"/><body><freejoint/><geom type="box" size="0.1 0.1 0.1"/></body>'
    robot = Robot(mujoco.MjModel.from_xml_string(f"<mujoco><worldbody>{xml}</worldbody></mujoco>"))
    faces = torch.tensor([[1.0, 0, 0, 0], [0, 1, 0, 0], [0.5**0.5, 0.5**0.5, 0, 0], [0.5**0.5, 0, 0.5**0.5, 0]]).repeat(
        4, 1
    )
    qpos = torch.cat([torch.tensor([[0, 0, 0.099]]).expand(16, 3), faces], 1)

    def step(qpos):
        return [robot.step(qpos, qpos.new_zeros(len(qpos), 6), qpos[:, :0])[1]]

    (speeds,) = apply(compile_function(Function(step, (7,), (1, 1)), lambda _: [qpos], None), qpos)
    torch.testing.assert_close(speeds, step(qpos)[0], atol=1e-5, rtol=1e-3)
