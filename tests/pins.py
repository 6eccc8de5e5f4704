"""What the tests that pin `walk`, `fly` and `pick` share. They use only a task's public methods and its fields."""

import mujoco
import numpy as np
import torch
from helpers import seeded

from apg_bench.paths import PACKAGE

SIMULATORS = ["mujoco", "twin"]


def spec_of(name):
    return mujoco.MjSpec.from_file(str(PACKAGE / "assets" / name))


def started(task, n, **fields):
    """Start states in float64, with these fields set."""
    state = task.reset(n, seeded()).double()
    for name, value in fields.items():
        value = torch.tensor(np.array(value, float))
        getattr(task.fields(state), name).copy_(value)  # A field is a view of the state.
        assert (getattr(task.fields(state), name) == value).all()
    return state


def read(task, state, *names):
    fields = task.fields(state)
    return [getattr(fields, name).numpy() for name in names]


def normals(n, size, seed=1):
    return torch.randn(n, size, generator=seeded(seed), dtype=torch.float64)


def paid(step):
    """The weighted terms by name. The reward is their sum, and nothing else."""
    terms = {name.removeprefix("rewards/"): value for name, value in step.metrics.items() if "rewards/" in name}
    torch.testing.assert_close(sum(terms.values()), step.reward)
    return {name: value.numpy() for name, value in terms.items()}


def close(error, width):
    return 1 / (1 + np.sum(np.square(error)) / width**2)


def one_at_a_time(usual, changed):
    """Fields for a batch whose first env is as usual, and whose others each have one of the changes."""
    return {
        name: [np.broadcast_to(value if own == name else usual[name], np.shape(value)) for own in (None, *changed)]
        for name, value in changed.items()
    }


def vary(model, mass=1.0, friction=1.0, gain=1.0, servo_damping=1.0):
    """Scale a MuJoCo model as `env.vary` is to."""
    model.body_mass *= mass
    model.body_inertia *= np.reshape(mass, (-1, 1))
    model.body_subtreemass = 0
    for body in reversed(range(model.nbody)):
        model.body_subtreemass[body] += model.body_mass[body]
        model.body_subtreemass[model.body_parentid[body]] += model.body_subtreemass[body] * (body > 0)
    model.geom_friction *= friction
    model.actuator_gainprm[:, 0] *= gain
    model.actuator_biasprm[:, 1] *= gain
    model.actuator_biasprm[:, 2] *= gain * servo_damping
    return model


def assert_each_acts_as_expected(found, expected, names, tolerance):
    """Of the envs of `one_at_a_time`. A change must also show, or its match would prove nothing."""
    for name, ours, theirs in zip(["nothing", *names], found, expected, strict=True):
        np.testing.assert_allclose(ours, theirs, atol=tolerance, rtol=0, err_msg=name)
        assert name == "nothing" or np.abs(theirs - expected[0]).max() > 100 * tolerance, name


def assert_uniform(values, low, high):
    """Each column by itself, and no two alike. Chance exceeds these bounds in less than one column in 100,000."""
    shares = (np.reshape(values, (len(values), -1)) - low) / np.subtract(high, low)
    n, ordered = len(shares), np.sort(shares, 0)
    assert (np.abs(ordered[[0, -1]] - [[0], [1]]) < 14 / n).all() and ordered.min() > -1e-4 and ordered.max() < 1.0001
    assert np.abs(ordered - np.linspace(0, 1, n)[:, None]).max() < 2.5 / n**0.5
    assert np.abs(np.corrcoef(shares.T) - np.eye(shares.shape[1])).max() < 6 / n**0.5


def assert_normal(values, deviation):
    """About zero, and independent between columns, to five standard errors."""
    units = np.reshape(values, (len(values), -1)) / deviation
    n = len(units)
    assert np.abs(units.mean(0)).max() < 5 / n**0.5 and np.abs(units.std(0) - 1).max() < 5 / (2 * n) ** 0.5
    assert np.abs(np.corrcoef(units.T) - np.eye(units.shape[1])).max() < 6 / n**0.5


def assert_share(flags, chance):
    """To four standard errors."""
    assert abs(np.mean(flags) - chance) < 4 * (chance * (1 - chance) / np.size(flags)) ** 0.5
