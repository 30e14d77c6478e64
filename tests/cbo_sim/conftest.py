"""Seeded random models that combine all that the kernel has, and plain MuJoCo loops to compare with."""

import mujoco
import numpy as np
import pytest

import cbo_sim

ROUND_SHAPES = ("sphere", "capsule")
ALL_SHAPES = (*ROUND_SHAPES, "box", "cylinder", "ellipsoid", "mesh")


def text(values):
    return " ".join(f"{value:.6g}" for value in np.ravel(values))


class RandomModel:
    def __init__(self, seed, shapes=ALL_SHAPES, extras=True):
        self.rng, self.shapes, self.extras = np.random.default_rng(seed), shapes, extras
        self.bodies, self.joints, self.geoms, self.sites, self.tendons, self.actuators = (
            [],
            [],
            [],
            [],
            [],
            [],
        )

    def chance(self, probability):
        return self.rng.random() < probability

    def pick(self, *choices):
        return choices[self.rng.integers(len(choices))]

    def two(self, items):
        return self.rng.choice(items, 2, replace=False)

    def uniform(self, low, high, size=None):
        return text(self.rng.uniform(low, high, size))

    def maybe(self, probability, attributes):
        return attributes if self.chance(probability) else ""

    def pose(self, spread):
        return f'pos="{self.uniform(-spread, spread, 3)}" quat="{text(self.rng.normal(size=4))}"'

    def soft(self, suffix=""):
        standard = f"{self.uniform(0.002, 0.05)} {self.uniform(0.6, 1.5)}"
        solref = self.pick(standard, standard, f"{self.uniform(-4000, -500)} {self.uniform(-120, -30)}")
        width, power = self.pick(0.001, 0.02, 0.02, 0), self.pick(1, 2, 2, 3.5)
        solimp = f"{self.uniform(0, 0.9)} {self.uniform(0.9, 0.99)} {width} {self.uniform(0.2, 0.8)} {power}"
        return self.maybe(0.4, f' solref{suffix}="{solref}"') + self.maybe(0.4, f' solimp{suffix}="{solimp}"')

    def condim(self):
        return self.pick(1, 3, 3, 4, 6) if self.extras else self.pick(1, 3)

    def geom(self, shape=None, place=None):
        self.geoms.append(name := f"g{len(self.geoms)}")
        shape = shape or self.pick(*self.shapes)
        size = 'mesh="lump"' if shape == "mesh" else f'size="{self.uniform(0.04, 0.13, 3)}"'
        friction = f"{self.uniform(0.3, 1.3)} {self.uniform(0.001, 0.05, 2)}"
        return (
            f'<geom name="{name}" type="{shape}" {size} {place or self.pose(0.06)} friction="{friction}" '
            f'condim="{self.condim()}" priority="{self.pick(0, 0, 0, 1)}"{self.soft()}'
            + self.maybe(0.2, f' margin="{self.uniform(0, 0.01)}" gap="{self.pick(0, 0.01)}"')
            + self.maybe(0.2, f' contype="{self.pick(0, 1, 2, 3)}" conaffinity="{self.pick(1, 2, 3)}"')
            + "/>"
        )

    def joint(self):
        self.joints.append(name := f"j{len(self.joints)}")
        return (
            f'<joint name="{name}" type="{self.pick("hinge", "hinge", "slide")}" armature="{self.uniform(0.01, 0.1)}" '
            f'axis="{text(self.rng.normal(size=3))}" pos="{self.uniform(-0.05, 0.05, 3)}"'
            + self.maybe(0.3, f' ref="{self.uniform(-0.05, 0.05)}"')
            + self.maybe(0.6, f' range="-0.08 0.1" margin="{self.pick(0, 0.02)}"{self.soft("limit")}')
            + self.maybe(0.5, f' damping="{self.uniform(0, 2)}"')
            + self.maybe(0.3, f' stiffness="{self.uniform(0, 30)}" springref="0.2"')
            + self.maybe(0.2, f' actuatorfrcrange="-2 3" actuatorgravcomp="{self.pick("true", "false")}"')
            + self.maybe(0.3 * self.extras, f' frictionloss="{self.uniform(0.01, 1)}"{self.soft("friction")}')
            + "/>"
        )

    def ball(self):
        self.balls.append(name := f"ball{len(self.balls)}")
        return (
            f'<joint name="{name}" type="ball" armature="{self.uniform(0.01, 0.1)}" '
            f'pos="{self.uniform(-0.05, 0.05, 3)}"'
            + self.maybe(0.6, f' range="0 0.08" margin="{self.pick(0, 0.02)}"{self.soft("limit")}')
            + self.maybe(0.5, f' damping="{self.uniform(0, 2)}"')
            + self.maybe(0.5, f' stiffness="{self.uniform(0, 30)}"')
            + self.maybe(0.3, f' frictionloss="{self.uniform(0.01, 1)}"')
            + "/>"
        )

    def cable(self):
        path = '<site site="{}"/><site site="{}"/>'.format(*self.two(self.sites))
        path += self.maybe(
            0.4, '<pulley divisor="2"/><site site="{}"/><site site="{}"/>'.format(*self.two(self.sites))
        )
        return (
            '<spatial name="cable"'
            + self.maybe(0.5, ' range="0.1 0.4" solreflimit="0.2 1"')
            + self.maybe(0.5, ' stiffness="20" springlength="0.1"')
            + self.maybe(0.5, f' damping="{self.uniform(0, 2)}"')
            + f">{path}</spatial>"
        )

    def body(self, depth, place, joints=None):
        self.bodies.append(name := f"b{len(self.bodies)}")
        self.sites.append(site := f"s{len(self.sites)}")
        if joints is None:
            joints = "".join(self.joint() for _ in range(self.pick(0, 1, 1, 1, 2)))
            if self.extras and self.chance(0.3 * (joints.count("hinge") < 2)):
                joints += self.ball()
        zone = f'type="{self.pick("sphere", "box", "capsule")}" size="{self.uniform(0.05, 0.2, 3)}"'
        content = joints + f'<site name="{site}" {self.pose(0.05)} {zone}/>'
        content += "".join(self.geom() for _ in range(self.pick(1, 1, 2)))
        content += "".join(
            self.body(depth - 1, self.pose(0.25)) for _ in range(self.pick(1, 1, 2) * (depth > 0))
        )
        gravcomp = self.maybe(0.15 * self.extras, f'gravcomp="{self.uniform(0.3, 1.2)}"')
        return f'<body name="{name}" {place} {gravcomp}>{content}</body>'

    def tree(self, index):
        place = f'pos="{0.35 * index} {self.uniform(-0.1, 0.1)} 0.25" quat="{text(self.rng.normal(size=4))}"'
        free = self.pick("<freejoint/>", '<joint type="free" damping="0.3" armature="0.02"/>')
        if index == 0:
            return self.body(
                self.pick(1, 2), place, free if self.chance(0.5) else self.joint() + self.joint()
            )
        if self.chance(0.3):
            return self.body(self.pick(0, 1), f'{place} mocap="true"', "")
        return self.body(self.pick(0, 0, 1), place, free)

    def tendon(self):
        self.tendons.append(name := f"t{len(self.tendons)}")
        terms = "".join(
            f'<joint joint="{joint}" coef="{self.uniform(-1, 1)}"/>'
            for joint in self.two(self.joints)[: self.pick(1, 2, 2)]
        )
        return (
            f'<fixed name="{name}"'
            + self.maybe(0.5, f' range="-0.03 0.04" margin="{self.pick(0, 0.01)}"{self.soft("limit")}')
            + self.maybe(0.5, f' stiffness="20" springlength="{self.pick("0.02", "-0.02 0.03")}"')
            + self.maybe(0.5, f' damping="{self.uniform(0, 2)}"')
            + f">{terms}</fixed>"
        )

    def actuator(self):
        self.actuators.append(name := f"a{len(self.actuators)}")
        on_tendon = self.tendons and self.chance(0.3)
        target = f'tendon="{self.pick(*self.tendons)}"' if on_tendon else f'joint="{self.pick(*self.joints)}"'
        kinds = ["motor", 'position kp="30" kv="2"', 'velocity kv="2"']
        if self.extras:
            dynamics = self.pick("integrator", "filter", "filterexact")
            kinds += [
                f'general dyntype="{dynamics}" dynprm="0.03" gainprm="4" actearly="{self.pick("true", "false")}"'
                + self.maybe(0.5, ' actrange="-0.02 0.1" actlimited="true"'),
                'position kp="20" kv="1" timeconst="0.02"',
            ]
            if not on_tendon:
                kinds += [
                    'general gaintype="affine" gainprm="2 1 -0.3" biastype="affine" biasprm="0.3 -2 -0.5"',
                    'motor damping="0.2" armature="0.01"',
                ]
        return (
            f'<{self.pick(*kinds)} name="{name}" {target} gear="{self.pick(1, 1, 2, -1.5)}"'
            + self.maybe(0.5, ' ctrlrange="-0.6 0.8"')
            + self.maybe(0.4, ' forcerange="-3 2"')
            + "/>"
        )

    def equality(self):
        first, second = self.two(self.bodies)
        site1, site2 = self.two(self.sites)
        curve = f'polycoef="{self.uniform(-0.05, 0.05)} {self.uniform(-1, 1, 4)}"'
        weak = 'solref="0.3 1" solimp="0.2 0.5 0.5"'  # sites start far apart
        kinds = [
            f'connect body1="{first}" body2="{second}" anchor="0.05 0 0.1"{self.soft()}',
            f'weld body1="{first}" body2="{second}" anchor="0 0.1 0" torquescale="0.5"{self.soft()}',
            f'weld body1="{first}"',
            f'{self.pick("connect", "weld")} site1="{site1}" site2="{site2}" {weak}',
            'joint joint1="{}" joint2="{}" '.format(*self.two(self.joints)) + curve + self.soft(),
            f'joint joint1="{self.pick(*self.joints)}" {curve}',
        ]
        if len(self.tendons) > 1:
            kinds.append(f'tendon tendon1="t0" tendon2="t1" {curve}')
        return f'<{self.pick(*kinds)} active="{self.pick("true", "true", "false")}"/>'

    def explicit_contacts(self):
        friction = f"{self.uniform(0.3, 1.2, 2)} {self.uniform(0.002, 0.03, 3)}"
        pair = f'<pair geom1="g0" geom2="{self.pick(*self.geoms[1:])}" condim="{self.condim()}" friction="{friction}"'
        pair += self.soft() + self.maybe(0.5, ' solreffriction="0.04 1"') + ' margin="0.004"/>'
        return self.maybe(0.5, pair) + self.maybe(
            0.4, '<exclude body1="{}" body2="{}"/>'.format(*self.two(self.bodies))
        )

    def sensors(self):
        def frame(prefix):
            kind = self.pick("site", "body", "xbody", "geom")
            names = {"site": self.sites, "geom": self.geoms}.get(kind, self.bodies)
            return f'{prefix}type="{kind}" {prefix}name="{self.pick(*names)}"'

        relative = (
            "framepos",
            "framequat",
            "framexaxis",
            "frameyaxis",
            "framezaxis",
            "framelinvel",
            "frameangvel",
        )
        found = [f"<{kind} {frame('obj')} {self.maybe(0.5, frame('ref'))}/>" for kind in relative]
        found += [f"<{kind} {frame('obj')}/>" for kind in ("framelinacc", "frameangacc")]
        for attribute, names, kinds in (
            ("site", self.sites, ("accelerometer", "velocimeter", "gyro", "magnetometer")),
            ("body", self.bodies, ("subtreecom", "subtreelinvel", "subtreeangmom")),
            ("joint", self.joints, ("jointpos", "jointvel", "jointactuatorfrc")),
            ("actuator", self.actuators, ("actuatorpos", "actuatorvel", "actuatorfrc")),
            ("tendon", self.tendons, ("tendonpos", "tendonvel") if self.tendons else ()),
        ):
            cutoff = self.maybe(0.2, 'cutoff="0.1"')
            found += [f'<{kind} {attribute}="{self.pick(*names)}" {cutoff}/>' for kind in kinds]
        found += [f'<touch site="{site}"/>' for site in self.first_tree_sites]
        if not self.hides_forces:
            found += [f'<{kind} site="{self.pick(*self.first_tree_sites)}"/>' for kind in ("force", "torque")]
        return "".join(found) + "<clock/>"

    def options(self):
        flags = ("eulerdamp", "filterparent", "refsafe", "gravity", "spring", "damper", "limit", "clampctrl")
        disabled = " ".join(f'{flag}="disable"' for flag in flags if self.chance(0.06))
        return (
            f'<option timestep="{self.pick(0.001, 0.002, 0.004)}" impratio="{self.pick(1, 1, 5, 30)}" '
            f'integrator="{self.pick("Euler", "implicitfast", "RK4")}" '
            f'cone="{self.pick("pyramidal", "elliptic") if self.extras else "pyramidal"}" '
            f'fricmix="{self.pick("max", "geometric", "min")}" solmix="{self.pick("average", "series")}" '
            f'tolerance="1e-14"><flag {disabled}/></option>'
        )

    def xml(self):
        world = self.geom("plane", f'zaxis="{self.uniform(-0.1, 0.1, 2)} 1"')
        if self.chance(0.4):
            world += self.geom(place='pos="0.15 0.1 0.05"')
        fixed_geoms = list(self.geoms)
        while len(self.joints) < 2:
            self.bodies, self.joints, self.sites, self.geoms = [], [], [], list(fixed_geoms)
            self.balls = []
            first = self.tree(0)
        self.first_tree_sites = list(self.sites)
        world += first + "".join(self.tree(index) for index in range(1, self.pick(1, 2, 3)))
        tendons = "".join(self.tendon() for _ in range(self.pick(0, 1, 2) * self.extras))
        actuators = "".join(self.actuator() for _ in range(self.pick(1, 2, 4)))
        equalities = "".join(self.equality() for _ in range(self.pick(0, 0, 1, 2) * self.extras))
        self.hides_forces = "connect" in equalities or "weld" in equalities
        if self.extras and self.chance(0.3):
            tendons += self.cable()
            actuators += '<position name="winch" tendon="cable" kp="5" kv="1"/>'
            self.actuators.append("winch")
            self.hides_forces = True
        for ball in self.balls[:1]:
            actuators += f'<{self.pick("motor", "velocity")} name="twist" joint="{ball}" gear="1 -2 0.5"/>'
            self.actuators.append("twist")
        options = self.options()
        if self.extras and "implicitfast" not in options and self.chance(0.3):
            options, self.hides_forces = options + '<option density="50" viscosity="0.3" wind="1 0 2"/>', True
        return f"""<mujoco><compiler angle="radian"/>{options}
            <asset><mesh name="lump" vertex="{self.uniform(-0.12, 0.12, 36)}"/></asset>
            <worldbody>{world}</worldbody><tendon>{tendons}</tendon><actuator>{actuators}</actuator>
            <equality>{equalities}</equality><contact>{self.explicit_contacts() if self.extras else ""}</contact>
            <sensor>{self.sensors()}</sensor></mujoco>"""


class Reference:
    """Helpers that the tests of this folder share."""

    @staticmethod
    def random_model(seed, *, core_only=False, shapes=ALL_SHAPES):
        """With `core_only`: spheres and capsules, pyramids, and no tendons, equalities or friction loss."""
        shapes = ROUND_SHAPES if core_only else shapes
        return mujoco.MjModel.from_xml_string(RandomModel(seed, shapes, not core_only).xml())

    @staticmethod
    def moving_data(model, seed=0):
        """Near qpos0, with every part of the state set."""
        rng, data = np.random.default_rng(seed), mujoco.MjData(model)
        mujoco.mj_integratePos(model, data.qpos, rng.normal(size=model.nv), 0.05)
        data.qvel, data.act = rng.normal(size=model.nv), 0.05 * rng.normal(size=model.na)
        data.ctrl, data.time = rng.normal(size=model.nu), 0.5
        data.mocap_pos += 0.05 * rng.normal(size=(model.nmocap, 3))
        data.mocap_quat += 0.2 * rng.normal(size=(model.nmocap, 4))
        return data

    @staticmethod
    def state(data):
        return {field: np.array(getattr(data, field)) for field in cbo_sim.STATE_FIELDS}

    @staticmethod
    def stack(states):
        return {field: np.array([state[field] for state in states]) for field in states[0]}

    @staticmethod
    def read(engine, state, fields):
        """These fields of MjData, at one state."""
        readings = engine.readings(dict.fromkeys(fields, True))
        seen = {}

        def keep(values):
            seen.update({name: value[..., 0].astype(float) for name, value in values.items()})
            return np.zeros((1, 1))

        outcome = engine.rollout(
            state, np.zeros((1, 0, len(state["ctrl"]))), 1, terminal=cbo_sim.Score(readings, keep, 1)
        )
        assert outcome.statuses[0] == cbo_sim.SOUND
        return seen


@pytest.fixture(scope="session")
def reference():
    return Reference
