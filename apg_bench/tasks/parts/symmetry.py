"""A task whose left and right sides mirror each other, so that `algo=auto` can tie them together."""

import functools
from dataclasses import dataclass

import torch
from scipy.spatial.transform import Rotation
from torch import Tensor

from apg_bench.agent.symmetry import Mirror, Symmetry
from apg_bench.errors import UserError
from apg_bench.robots.legged.mirror import Sides, find_sides, unequal_joints
from apg_bench.tasks import quaternions
from apg_bench.tasks.parts.actions import GaitClock, JointTargets
from apg_bench.tasks.parts.base import Part
from apg_bench.tasks.parts.legs import Legs
from apg_bench.tasks.terms import Fields, MirrorRule, Term

VECTOR, AXIAL = Mirror.of_signs(1, -1, 1), Mirror.of_signs(-1, 1, -1)
TRIAL_STATES = 256
TOLERANCE = 0.3  # Of a term's deviation over them. A robot's two sides are seldom exactly alike.


@dataclass
class Symmetric(Part):
    """It holds only if the robot is symmetric, and each term and part of yours declares its mirror image.

    A rule is a sign, the name of a block, or a sequence of those. Its last item is repeated to fill the observation.
    """

    why_not: str = ""  # If it is not empty, the sides learn separately, and the run gives this reason.

    needs = "Legs", "JointTargets"

    @functools.cached_property
    def symmetry(self) -> Symmetry | None:
        if isinstance(sides := self._sides, str):
            return None
        self.untried = self.check_terms()
        terms, sizes = self.task.observation_terms.items(), self.task.observation_sizes
        shown = [[self._mirror(name, term.mirror, sizes[name])] * term.options.history for name, term in terms]
        return Symmetry(Mirror.joined([mirror for copies in shown for mirror in copies]), sides.joints)

    def findings(self) -> list[str]:
        sides = "mirror each other, as algo=auto's gait will"
        sides = sides if self.symmetry else f"each learn their own gait, since {self._sides}"
        found = f"Its left and right legs {sides}{' (env.symmetric)' * hasattr(self.task, 'symmetric')}."
        if self.symmetry and self.untried:
            found += f" The mirror of {', '.join(self.untried)} is trusted: it reads forces, or a field with no rule."
        return [found]

    def check_terms(self, built_in_too: bool = False) -> list[str]:
        """Tries each declared mirror image, and the task's ends, on mirrored poses. Returns those that it cannot."""
        task, untried = self.task, []
        ends = {name: Term(getattr(task, name), None) for name in ("failed", "succeeded", "truncated")}
        terms = [(*item, slice(1, 2)) for item in (*task.observation_terms.items(), *ends.items())]
        for name, term, takes in terms + [(*item, slice(3)) for item in task.reward_terms.items()]:
            if (term.is_built_in and not built_in_too) or not (term.mirror or term.is_built_in or name in ends):
                continue
            trials = self._trials
            try:
                values = [term.function(*step[takes]) for step in trials]
            except (UserError, AttributeError):
                untried.append(name)
                continue
            own, image = (
                torch.zeros(TRIAL_STATES, 1) if each is None else each.reshape(TRIAL_STATES, -1).float()
                for each in values
            )
            error = (self._mirror(name, term.mirror or "same", own.shape[1]).image(own) - image).square().mean(0).sqrt()
            if (is_wrong := error > TOLERANCE * own.std(0) + 1e-3 * own.mean(0).abs() + 1e-6).any():
                column = f", in its column {int(is_wrong.nonzero()[0])}" if own.shape[1] > 1 else ""
                said = f"the term {name} declares mirror={term.mirror!r}, which is wrong{column}"
                raise UserError(
                    f"{name}() treats left and right differently; remove Symmetric" if name in ends else said
                )
        return untried

    @functools.cached_property
    def _sides(self) -> Sides | str:
        """Which legs and joints mirror each other, or a sentence on why none do."""
        task, joints = self.task, self.task.part(JointTargets)
        undeclared = [name for name, term in task.observation_terms.items() if not term.mirror]
        undeclared += [
            name for name, term in task.reward_terms.items() if term.options and not (term.mirror or term.is_built_in)
        ]
        own_parts = [part for part in task.bound_parts if not type(part).__module__.startswith("apg_bench.")]
        undeclared += [type(part).__name__ for part in own_parts if part.mirrors is None]
        if self.why_not or undeclared:
            return self.why_not or f"{undeclared[0]} does not declare its mirror image"
        legs, moved = task.part(Legs), joints.servos.joints[joints.moved].tolist()
        if set(moved) != set(legs.joints):
            return "the policy does not move exactly the legs' joints"
        phases = legs.gait.phases if task.has_part(GaitClock) else [0.0] * len(legs.morphology.legs)
        sides = find_sides(task.light_scene, legs.morphology, moved, phases)
        if isinstance(sides, str) or task.revision < 3:
            return sides
        unequal = unequal_joints(task.light_scene, legs.morphology, joints.servos, joints.moved, sides.joints)
        return "{} and {} are not alike".format(*unequal) if unequal else sides

    def _mirror(self, name: str, rule: MirrorRule, size: int) -> Mirror:
        sides = self._sides
        assert isinstance(sides, Sides)
        feet = Mirror(
            (3 * sides.legs.order[:, None] + VECTOR.order).flatten(), VECTOR.signs.repeat(len(sides.legs.order))
        )
        known = {"vector": VECTOR, "axial": AXIAL, "joints": sides.joints, "legs": sides.legs, "leg_vectors": feet}
        known |= {"clock": Mirror.of_signs(sides.clock, sides.clock, 1), "same": Mirror.of_signs(1)}
        blocks = []
        for item in [rule] if isinstance(rule, str | int) else rule:
            if item not in (*known, 1, -1):
                raise UserError(f"{name}: a mirror is made of 1, -1, {', '.join(known)}; not of {item!r}")
            blocks.append(known[item] if isinstance(item, str) else Mirror.of_signs(item))
        copies, rest = divmod(size - (given := sum(len(block.order) for block in blocks)), len(blocks[-1].order))
        if copies < 0 or rest:
            raise UserError(f"{name} has {size} numbers, and its mirror={rule!r} is for {given}")
        return Mirror.joined(blocks + blocks[-1:] * copies)

    @functools.cached_property
    def _trials(self) -> list[tuple[Fields, Fields, Tensor]]:
        """Random states before and after an action, and the mirror images of all three."""
        pairs = zip(self._mirrored_states(0), self._mirrored_states(1), strict=True)
        return [(before, after, action) for (before, _), (after, action) in pairs]

    def _mirrored_states(self, seed: int) -> list[tuple[Fields, Tensor]]:
        """Random states with actions, and their mirror images across the world's xz plane."""
        task, joints, generator = self.task, self.task.part(JointTargets), torch.Generator().manual_seed(seed)
        started = task.fields(task.reset(TRIAL_STATES, generator)).stored_fields
        rules: dict[str, MirrorRule] = {name: "same" for name in ("delay", "weight") if name in started}
        rules |= {name: rule for each in (task, *task.bound_parts) for name, rule in (each.mirrors or {}).items()}
        for name in rules.keys() - started.keys():
            raise UserError(f"`mirrors` has a rule for {name!r}, which is not a field of the state")
        rules |= {
            "_angles": "joints",
            "_speeds": "joints",
            "_action": "joints",
            "_trunk": ("vector", "vector", "axial"),
        }
        sizes = {name: started[name][0].numel() if name in started else task.action_dim for name in rules} | {
            "_trunk": 12
        }
        drawn = {name: 0.3 * torch.randn(TRIAL_STATES, size, generator=generator) for name, size in sizes.items()}
        images = {name: self._mirror(name, rules[name], sizes[name]).image(value) for name, value in drawn.items()}
        axes, trials = torch.tensor(task.part(Legs).morphology.axes).float(), []
        to_trunk = torch.tensor(Rotation.from_matrix(axes.T.numpy()).as_quat(scalar_first=True)).float()
        for own in drawn, images:
            shift, velocity, turn, angular_velocity = own.pop("_trunk").split(3, 1)
            qpos, qvel = task.home_pose(TRIAL_STATES), torch.zeros_like(started["qvel"])
            qpos[:, :3] += shift * shift.new_tensor([1, 1, 0.05])  # A large rise would hide all else in a height.
            qpos[:, 3:7] = quaternions.multiply(quaternions.from_rotation_vector(turn), to_trunk.expand(len(turn), 4))
            qpos[:, torch.tensor(joints.addresses)[joints.moved]] += own.pop("_angles")
            qvel[:, :6] = torch.cat([velocity, angular_velocity @ axes.T], 1)
            qvel[:, torch.tensor(joints.dofs)[joints.moved]] = own.pop("_speeds")
            action = own.pop("_action")
            own = {name: value.view_as(started[name]) for name, value in own.items()}
            state = task.named_fields(own | {"qpos": qpos, "qvel": qvel})
            trials.append((state.with_extras(motion=task.part(Legs).motion(state)), action))
        return trials
