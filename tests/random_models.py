"""Small MJCF models, drawn from everything that the twin supports."""

import numpy as np

SHAPES = ["sphere", "capsule", "box", "cylinder", "ellipsoid", "mesh"]
FEATURES = ["limits", "floor", "terrain", "self_contact", "tendons", "equalities", "dynamics", "fluid", "elliptic"]
FRAME_SENSORS = "pos quat xaxis yaxis zaxis linvel angvel linacc angacc"


class RandomModel:
    def __init__(self, seed, features, shapes=SHAPES):
        self.random, self.features, self.shapes = np.random.default_rng(seed), set(features), shapes
        self.scalar_joints, self.bodies, self.actuators, self.sensors, self.tendons = [], [], [], [], []
        root = "<freejoint/>" if self.chance() else '<joint type="slide" axis="0 0.3 1"/><joint axis="1 0 0"/>'
        trees = self.body("trunk", "0 0 0.2", root, self.limb("a", 1))
        trees += self.body("post", "0.25 0 0.3", self.joint("own", "hinge") + self.joint("lift", "slide"))
        trees += self.body("loose", "0 0.05 0.42", "<freejoint/>")
        world = f"<worldbody>{self.ground()}{trees}</worldbody>{self.all_tendons()}{self.equalities()}"
        parts = f"<actuator>{''.join(self.actuators)}</actuator><sensor>{''.join(self.sensors)}</sensor>"
        self.xml = f'<mujoco><compiler angle="radian"/>{self.options()}{self.assets()}{world}{parts}</mujoco>'

    def numbers(self, count, low=-1.0, high=1.0):
        return " ".join(f"{value:.3f}" for value in self.random.uniform(low, high, count))

    def pick(self, *choices):
        return choices[self.random.integers(len(choices))]

    def chance(self):
        return self.pick(False, True)

    def has(self, feature):
        return feature in self.features

    def options(self):
        self.integrator = self.pick("Euler", "RK4", "implicitfast")
        text = f'timestep="0.003" integrator="{self.integrator}" impratio="{self.pick(1, 3, 30)}" tolerance="1e-14" '
        text += 'cone="elliptic" ' * self.has("elliptic")
        return f'<option {text}{self.has("fluid") * """density="300" viscosity="0.5" wind="0.3 0 0.1" """}/>'

    def assets(self):
        terrain = f'<hfield name="hills" nrow="4" ncol="4" size="2 2 0.1 0.1" elevation="{self.numbers(16, 0, 1)}"/>'
        return f'<asset><mesh name="rock" vertex="{self.numbers(36, -0.1, 0.1)}"/>{terrain}</asset>'

    def ground(self):
        if self.has("terrain"):
            return '<geom type="hfield" hfield="hills" pos="0 0 -0.03"/>'
        return '<geom type="plane" size="0 0 1" euler="0.1 0.05 0"/>' * self.has("floor")

    def softness(self, solref="solref", solimp="solimp"):
        impedance = f"{self.numbers(1, 0.5, 0.8)} 0.95 0.01 {self.numbers(1, 0.3, 0.7)} {self.pick(1, 2, 2.5)}"
        return f'{solref}="{self.pick("0.02 1", "0.04 0.8", "-2000 -60")}" {solimp}="{impedance}"'

    def pose(self, spread):
        return f'pos="{self.numbers(3, -spread, spread)}" quat="{self.numbers(4)}"'

    def geom(self):
        kind = self.pick(*self.shapes)
        size = self.numbers({"sphere": 1, "capsule": 2, "cylinder": 2}.get(kind, 3), 0.05, 0.1)
        text = f'type="{kind}" ' + ('mesh="rock" ' if kind == "mesh" else f'size="{size}" ')
        text += f'condim="{self.pick(1, 3, 4, 6)}" priority="{self.pick(0, 1)}" margin="{self.pick(0, 0, 0.005)}" '
        text += f'friction="{self.numbers(1, 0.3, 1.2)} 0.02 0.01" conaffinity="{int(self.has("self_contact"))}" '
        is_streamlined = self.has("fluid") and self.chance() and kind != "mesh"
        return f'<geom {text}{"""fluidshape="ellipsoid" """ * is_streamlined}{self.softness()} {self.pose(0.04)}/>'

    def joint(self, name, kind):
        text = f'<joint name="{name}" type="{kind}" pos="{self.numbers(3, -0.05, 0.05)}" axis="{self.numbers(3)}" '
        text += f'stiffness="{self.numbers(1, 0, 3)}" damping="{self.numbers(1, 0, 0.3)}" armature="0.02" '
        if self.has("limits"):
            text += f'range="{0 if kind == "ball" else -0.15} 0.15" margin="0.01" frictionloss="{self.pick(0, 0.3)}" '
        if kind == "ball":
            self.actuator(f'{self.pick("joint", "jointinparent")}="{name}"', self.numbers(3))
            self.sensors += [f'<ball{what} joint="{name}"/>' for what in ("quat", "angvel")]
            return text + "/>"
        self.scalar_joints.append(name)
        self.actuator(f'joint="{name}"', self.numbers(1, 1, 2))
        self.sensors += [f'<joint{what} joint="{name}"/>' for what in ("pos", "vel", "actuatorfrc")]
        text += f'ref="{self.numbers(1, -0.1, 0.1)}" springref="{self.numbers(1, -0.1, 0.1)}" '
        return text + f'actuatorfrcrange="-2 3" actuatorgravcomp="{self.pick("true", "false")}"/>'

    def actuator(self, target, gear):
        name = f"drive{len(self.actuators)}"
        law = self.pick(
            'gainprm="2"',
            'gainprm="4" biastype="affine" biasprm="0.1 -4 -0.3"',
            'gaintype="affine" gainprm="1 0.5 -0.2"',
        )
        if self.has("dynamics") and self.chance():
            law += f' dyntype="{self.pick("integrator", "filter", "filterexact")}" dynprm="0.02" actrange="-0.4 0.5"'
            law += f' actearly="{self.pick("true", "false")}"'
        self.actuators.append(
            f'<general name="{name}" {target} gear="{gear}" {law} ctrlrange="-1 1" forcerange="-1.5 1.5"/>'
        )
        self.sensors += [f'<actuator{what} actuator="{name}"/>' for what in ("pos", "vel", "frc")]

    def body(self, name, pos, joints, children=""):
        zone = f'type="{self.pick(*SHAPES[:-1])}" size="{self.numbers(3, 0.05, 0.12)}"'
        reference = self.pick("", *(f'reftype="site" refname="{other}"' for other in self.bodies))
        target = f'objtype="{self.pick("site", "body", "xbody")}" objname="{name}"'
        self.sensors += [f"<frame{what} {target} {reference * ('acc' not in what)}/>" for what in FRAME_SENSORS.split()]
        for what in "touch", "gyro", "accelerometer", "velocimeter", "force", "torque", "magnetometer":
            self.sensors.append(f'<{what} site="{name}" cutoff="{self.pick(0, 0, 2)}"/>')
        self.sensors += [f'<subtree{what} body="{name}"/>' for what in ("com", "linvel")]
        if self.has("dynamics") and self.chance():
            self.actuator(f'site="{name}"', self.numbers(6))
        self.bodies.append(name)
        inside = f'{joints}{self.geom()}<site name="{name}" {zone} {self.pose(0.05)}/>{children}'
        return (
            f'<body name="{name}" pos="{pos}" quat="{self.numbers(4)}" gravcomp="{self.pick(0, 0.5)}">{inside}</body>'
        )

    def limb(self, name, depth):
        kinds = self.pick(["hinge"], ["ball"], ["slide", "hinge"], ["hinge", "hinge"], [])
        joints = "".join(self.joint(f"{name}{index}j", kind) for index, kind in enumerate(kinds))
        children = "".join(self.limb(f"{name}{index}", depth - 1) for index in range(self.pick(1, 2) if depth else 0))
        return self.body(name, self.numbers(3, -0.2, 0.2), joints, children)

    def all_tendons(self):
        if not self.has("tendons"):
            return ""
        summed = "".join(f'<joint joint="{name}" coef="{self.numbers(1)}"/>' for name in self.scalar_joints[-2:])
        shape = f'type="{self.pick("sphere", "cylinder")}" size="0.08 0.3" pos="0.12 0.02 0.3" euler="1.4 0.1 0"'
        shape += ' contype="0" conaffinity="0"'
        wheel = f'<worldbody><geom name="wheel" {shape}/><site name="side" pos="0.1 0 0.6"/></worldbody>'
        wrap = f'<geom geom="wheel" {self.pick("", """sidesite="side" """)}/>'
        path = f'<site site="a"/>{wrap}<site site="post"/><pulley divisor="2"/><site site="trunk"/><site site="loose"/>'
        for kind, name, parts, own in (
            ("fixed", "sum", summed, 'armature="0.01" range="-0.1 0.1"'),
            ("spatial", "cord", path, 'range="0 0.6"'),
        ):
            spring = f'stiffness="5" damping="0.2" springlength="0.05 0.1" frictionloss="{self.pick(0, 0.2)}"'
            self.tendons.append(f'<{kind} name="{name}" {own} {spring}>{parts}</{kind}>')
            self.actuator(f'tendon="{name}"', self.numbers(1, 1, 2))
            self.sensors += [f'<tendon{what} tendon="{name}"/>' for what in ("pos", "vel")]
        return f"{wheel}<tendon>{''.join(self.tendons)}</tendon>"

    def equalities(self):
        if not self.has("equalities"):
            return ""
        ends = self.pick(
            'body1="loose" body2="a" anchor="0.05 0 0.1"', 'body1="loose" anchor="0 0.1 0"', 'site1="loose" site2="a0"'
        )
        partner = self.pick("lift", self.scalar_joints[0].replace("own", "lift"))
        kinds = [f"connect {ends}", f'weld {ends} torquescale="0.3"']
        kinds = [
            self.pick(*kinds),
            f'joint joint1="own" joint2="{partner}" polycoef="0.01 0.8 0.3 0.2 0.1"',
        ]
        kinds += ['tendon tendon1="sum" tendon2="cord" polycoef="0 0.1 0.1 0 0"'] * self.has("tendons")
        return f"<equality>{''.join(f'<{kind} {self.softness()}/>' for kind in kinds)}</equality>"
