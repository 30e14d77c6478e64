"""Seeded models that combine features: a bare tree of bodies, to which each feature adds something.

Each feature has its own random numbers, so that one can be left out and the rest stays much as it was.
"""

import dataclasses
import zlib
from collections.abc import Callable
from xml.etree import ElementTree

import mujoco
import numpy as np

BARE = """<mujoco><compiler angle="radian"/><option timestep=".004" tolerance="1e-12"><flag/></option>
<default><geom contype="0" conaffinity="0"/></default>
<asset><mesh name="rock" vertex=".1 .1 .1  -.1 .1 -.1  .1 -.1 -.1  -.1 -.1 .1  0 0 -.12"/></asset>
<worldbody><geom name="floor" type="plane" size="1 1 1"/><site name="hook" pos=".1 .2 .7"/></worldbody>
<contact/><tendon/><equality/><actuator/><sensor/></mujoco>"""
BODIES, GEOMS, SITES = "worldbody//body", "worldbody//geom", "worldbody//site"
JOINTS, SCALARS = "worldbody//joint", "worldbody//joint[@axis]"
TENDONS, ACTUATORS = "tendon/*", "actuator/*"


class Draft:
    """A model's XML, and the random numbers of the feature that is being added."""

    def __init__(self):
        self.root, self.rng = ElementTree.fromstring(BARE), None

    def between(self, low, high, size=None):
        return self.rng.uniform(low, high, size)

    def around(self, reach, size=3):
        return self.between(-reach, reach, size)

    def span(self, reach):
        return self.between(0.2, 1, 2) * [-reach, reach]

    def one_of(self, *choices):
        return choices[self.rng.integers(len(choices))]

    def some(self, path, share=0.6):
        return [element for element in self.root.findall(path) if self.rng.random() < share]

    def names(self, path, count):
        """Fewer, if there are not so many."""
        return self.rng.permutation([found.get("name") for found in self.root.findall(path)])[:count].tolist()

    def set(self, element, **attributes):
        for key, value in attributes.items():
            element.set(key, " ".join(map(str, np.atleast_1d(value))))
        return element

    def add(self, parent, tag, **attributes):
        parent = self.root.find(parent) if isinstance(parent, str) else parent
        if parent.tag not in ("fixed", "spatial", "contact"):
            attributes = {"name": f"{tag}{len(list(self.root.iter()))}"} | attributes
        return self.set(ElementTree.SubElement(parent, tag), **attributes)

    def body(self, parent, pos, joints):
        body = self.add(parent, "body", pos=pos, euler=self.around(1))
        for kind in joints:
            place = {} if kind == "free" else {"pos": self.around(0.03)}
            axis = {"axis": self.around(1)} if kind in ("hinge", "slide") else {}
            self.add(body, "joint", type=kind, **place, **axis)
        size = self.between(0.05, 0.1, 3)
        shape = self.one_of("capsule", "capsule", "sphere")
        self.add(body, "geom", type=shape, size=size, pos=self.around(0.05), euler=self.around(2))
        self.add(body, "site", pos=self.around(0.1), euler=self.around(2), size=0.15)
        return body

    def softness(self, suffix=""):
        standard, direct = self.between([0.003, 0.4], [0.06, 1.5]), -self.between([300, 10], [3000, 80])
        solimp = [*np.sort(self.between(0.5, 0.98, 2)), *self.between([1e-3, 0.1], [0.1, 0.9])]
        return {
            f"solref{suffix}": self.one_of(standard, standard, direct),
            f"solimp{suffix}": [*solimp, self.one_of(1, 2, 3.5)],
        }


@dataclasses.dataclass(frozen=True)
class Feature:
    word: str  # a pattern that a refusal of it must hold. With none, no backend may refuse it
    chance: float
    apply: Callable  # to a draft
    edits: Callable | None = None  # (compiled model, rng)


FEATURES: dict[str, Feature] = {}


def feature(name, word="", chance=0.5):
    return lambda apply: FEATURES.setdefault(name, Feature(word, chance, apply))


def attributes(name, path, draw, word="", chance=0.5, share=0.6):
    """A feature that sets attributes of some elements."""
    feature(name, word, chance)(lambda d: [d.set(element, **draw(d)) for element in d.some(path, share)])


def option(name, draw, word="", chance=0.2):
    attributes(name, "option", draw, word, chance, share=1)


def actuator(name, tag, draw, word="", chance=0.4):
    """On a joint, and on a tendon if there is one."""

    @feature(name, word, chance)
    def _(d):
        for kind, path in (("joint", SCALARS), ("tendon", TENDONS)):
            for target in d.names(path, 1):
                d.add("actuator", tag, **{kind: target}, **draw(d))


def servo(d):
    return {"kp": d.between(2, 20), "kv": d.between(0.1, 1)}


def skeleton(d):
    bodies = [d.body("worldbody", [0, 0, 0.15], ["slide", "hinge"])]
    for _ in range(d.rng.integers(2, 5)):
        joints = d.one_of(["hinge"], ["hinge"], ["hinge"], ["slide"], ["hinge", "hinge"], [])
        bodies.append(d.body(d.one_of(*bodies), d.around(0.18), joints))
    d.body("worldbody", [0.25, 0.1, 0.12], ["hinge"])
    d.add("actuator", "motor", joint=d.names(SCALARS, 1))


# Bodies
@feature("floating base", chance=0.4)
def _(d):
    d.body(d.body("worldbody", [-0.2, 0.1, 0.1], ["free"]), d.around(0.18), ["hinge"])


feature("loose body", "free body", 0.3)(lambda d: d.body("worldbody", [0.1, -0.2, 0.08], ["free"]))
feature("ball joint", "ball", 0.3)(
    lambda d: d.body(d.one_of(*d.root.findall(BODIES)), d.around(0.18), ["ball"])
)
feature("mocap", chance=0.2)(lambda d: d.set(d.body("worldbody", [0, 0.2, 0.2], []), mocap="true"))
attributes("gravcomp", BODIES, lambda d: {"gravcomp": d.between(0.3, 1.5)})

# Joints
attributes("ref", SCALARS, lambda d: {"ref": d.around(0.05, 1)})
attributes("limits", SCALARS, lambda d: {"range": d.span(0.2), "margin": d.one_of(0, 0.015)}, chance=0.7)
attributes("ball limits", JOINTS + "[@type='ball']", lambda d: {"range": [0, 0.15]}, share=1)
attributes("soft limits", JOINTS, lambda d: d.softness("limit"))
attributes("springs", SCALARS, lambda d: {"stiffness": d.between(1, 20), "springref": d.around(0.3, 1)})
attributes("springs anywhere", JOINTS, lambda d: {"stiffness": 5}, "spring on a free joint", 0.2)
attributes("damping", JOINTS, lambda d: {"damping": d.between(0.05, 2)}, chance=0.7)
attributes("armature", JOINTS, lambda d: {"armature": d.between(0.005, 0.1)}, chance=0.7)
attributes("frictionloss", SCALARS, lambda d: {"frictionloss": d.between(0.1, 2), **d.softness("friction")})
attributes("friction anywhere", JOINTS, lambda d: {"frictionloss": 0.3}, "frictionloss on a free joint", 0.2)
attributes("joint force limits", SCALARS, lambda d: {"actuatorfrcrange": d.span(8)}, chance=0.7)
attributes("actuated gravcomp", JOINTS, lambda d: {"actuatorgravcomp": "true"})


# Tendons
@feature("fixed tendons", chance=0.8)
def _(d):
    for count in (2, d.one_of(1, 2, 3)):
        tendon = d.add("tendon", "fixed")
        for joint in d.names(SCALARS, count):
            d.add(tendon, "joint", joint=joint, coef=d.one_of(-1, 1) * d.between(0.3, 1.5))


@feature("spatial tendons", "spatial", 0.4)
def _(d):
    for count in (2, 3):
        tendon = d.add("tendon", "spatial")
        for site in d.names(SITES, count):
            d.add(tendon, "site", site=site)


attributes("tendon limits", "tendon/fixed", lambda d: {"range": d.span(0.2), **d.softness("limit")})
attributes("tendon lengths", "tendon/spatial", lambda d: {"range": [0.1, 0.4], "margin": 0.01})
attributes("tendon springs", TENDONS, lambda d: {"stiffness": 15, "springlength": [d.one_of(0, 0.1), 0.2]})
attributes("tendon damping", TENDONS, lambda d: {"damping": d.between(0.1, 1.5)}, "cable")
attributes("tendon armature", TENDONS, lambda d: {"armature": d.between(0.01, 0.1)}, "tendon.armature")
attributes("tendon friction", TENDONS, lambda d: {"frictionloss": d.between(0.1, 2)}, "tendon_frictionloss")
attributes("tendon force limits", TENDONS, lambda d: {"actuatorfrcrange": d.span(6)}, "tendon_actfrclimited")


# Equalities
def equality(name, tag, path, key, draw, word=""):
    @feature(name, word, 0.3)
    def _(d):
        pair = d.names(path, 2 if tag in ("connect", "weld") else d.one_of(1, 2, 2))
        ends = {f"{key}{number}": target for number, target in enumerate(pair, 1)}
        if ends:
            active = d.one_of("true", "true", "true", "false")
            d.add("equality", tag, active=active, **ends, **draw(d), **d.softness())


equality(
    "joint equality", "joint", SCALARS, "joint", lambda d: {"polycoef": d.around(1, 5) * [0.1, 1, 1, 1, 1]}
)
equality("tendon equality", "tendon", TENDONS, "tendon", lambda d: {"polycoef": [0, *d.around(1, 4)]})
equality("connect", "connect", BODIES, "body", lambda d: {"anchor": d.around(0.1)}, "connect")
equality("weld", "weld", BODIES, "body", lambda d: {"torquescale": d.between(0.1, 1)}, "weld")

# Actuators
actuator("servos", "position", servo, chance=0.9)
actuator("filtered servos", "position", lambda d: servo(d) | {"timeconst": d.between(0.005, 0.05)})
actuator("velocity servos", "velocity", lambda d: {"kv": d.between(0.1, 1)})
actuator("integrating servos", "intvelocity", lambda d: servo(d) | {"actrange": d.span(0.1)})
actuator("dampers", "damper", lambda d: {"kv": d.between(0.1, 1), "ctrlrange": [0, 1]}, "can be negative")
actuator(
    "affine actuators",
    "general",
    lambda d: {
        "dyntype": d.one_of("none", "filter", "filterexact", "integrator"),
        "dynprm": d.between(0.01, 0.1),
        "gaintype": "affine",
        "gainprm": d.around(1) * [3, 1, 0.1],
        "biastype": d.one_of("none", "affine"),
        "biasprm": d.around(1) * [1, 3, 0.2],
    },
    "can be negative",
)
actuator("muscles", "muscle", lambda d: {"lengthrange": [-1, 1], "force": 10}, "muscle", 0.2)


@feature("site servos", "trntype site", 0.3)
def _(d):
    site, other = d.names(SITES, 2)
    gear = d.around(1, 6) * d.one_of([1] * 6, [1, 1, 1, 0, 0, 0], [0, 0, 0, 1, 1, 1])
    d.add("actuator", "position", site=site, gear=gear, **d.one_of({}, {"refsite": other}), **servo(d))


@feature("ball and free servos", "ball|actuator on a free joint", 0.4)
def _(d):
    for joint in d.names(JOINTS + "[@type='ball']", 1) + d.names(JOINTS + "[@type='free']", 1):
        target = {d.one_of("joint", "jointinparent"): joint}
        d.add("actuator", "position", gear=d.around(1, 6), **target, **servo(d))


@feature("gears")
def _(d):
    for element in d.some(ACTUATORS):
        d.set(element, gear=element.get("gear", d.one_of(-1, 1) * d.between(0.5, 2)))


attributes("control limits", ACTUATORS, lambda d: {"ctrlrange": [0, d.between(0.3, 2)]}, share=0.3)
attributes("force limits", ACTUATORS, lambda d: {"forcerange": d.span(10)}, share=0.4)
attributes("activation limits", "actuator/*[@dyntype='filter']", lambda d: {"actrange": d.span(0.5)})
attributes("actearly", "actuator/*[@dyntype='filterexact']", lambda d: {"actearly": "true"}, "actearly")
attributes(
    "actuator damping", "actuator/position[@joint]", lambda d: {"damping": 0.2}, "actuator_damping", 0.2
)
attributes(
    "actuator armature", "actuator/velocity", lambda d: {"armature": 0.02}, "actuator_arm|armature on a", 0.2
)

# Contacts
attributes("floor", "worldbody/geom", lambda d: {"conaffinity": 1, "euler": d.around(0.2)}, "", 0.7, share=1)
attributes("solid bodies", BODIES + "/geom", lambda d: {"contype": 1}, chance=0.9, share=0.8)
attributes("self-collision", BODIES + "/geom", lambda d: {"conaffinity": 1}, share=0.4)
for _shape in ("ellipsoid", "cylinder", "box"):
    attributes(_shape, BODIES + "/geom", lambda d, shape=_shape: {"type": shape}, _shape, 0.15, share=0.3)
attributes("mesh", BODIES + "/geom", lambda d: {"type": "mesh", "mesh": "rock"}, "mesh", 0.15, share=0.3)
attributes("spin friction", GEOMS, lambda d: {"condim": d.one_of(4, 6)}, share=0.3)
attributes("frictionless", GEOMS, lambda d: {"condim": 1}, "condim=1", 0.3, share=0.8)
attributes("friction", GEOMS, lambda d: {"friction": d.between(0.1, 1, 3) * [1.5, 0.05, 0.02]}, share=0.9)
attributes(
    "no friction", GEOMS, lambda d: {"friction": [d.one_of(0, 0.01, 1), 0, 0]}, "friction of only", 0.2
)
attributes("soft contacts", GEOMS, lambda d: d.softness())
attributes("margins", GEOMS, lambda d: {"margin": d.between(0, 0.02), "gap": d.one_of(0, 0.01)})
attributes("priorities", GEOMS, lambda d: {"priority": d.one_of(-1, 1)}, share=0.3)


@feature("pairs", chance=0.3)
def _(d):
    first, second = d.names(BODIES + "/geom", 2)
    for other in ("floor", second):
        friction = d.between(0.1, 1, 5) * [1, 1, 0.05, 0.02, 0.02]
        pair = d.add("contact", "pair", geom1=first, geom2=other, friction=friction, **d.softness())
        d.set(pair, condim=d.one_of(3, 4, 6), margin=0.01, solreffriction=d.one_of([0, 0], [0.03, 1]))


feature("excludes", chance=0.3)(
    lambda d: d.add("contact", "exclude", body1="world", body2=d.names(BODIES, 1))
)


@feature("parallel capsules", chance=0.25)
def _(d):
    """Two fingers that touch nothing else. C MuJoCo takes them as parallel up to 1e-4 rad."""
    turn = d.around(1)
    for side, tilt in enumerate([0, d.one_of(0, 5e-5, np.pi + 5e-5)]):
        finger = d.add("worldbody", "body", pos=[0, 0, 2], euler=turn)
        d.add(finger, "joint", type="slide", axis=[1, 0, d.around(1, 1)[0]], stiffness=50)
        size, pos = [0.05, d.between(0.03, 0.2)], [0.07 * side, 0, d.between(0, 0.1)]
        d.add(
            finger, "geom", type="capsule", size=size, pos=pos, euler=[0, tilt, 0], contype=2, conaffinity=2
        )


@feature("odd impedances", "solimp that falls", 0.3)
def _(d):
    """Ones that fall with depth, or have no width."""
    for path, key in ((GEOMS, "solimp"), (JOINTS, "solimplimit"), (JOINTS, "solimpfriction")):
        for element in d.some(path):
            d.set(element, **{key: d.one_of([0.95, 0.6, 0.05], [0.6, 0.95, 0], [0, 1, 0.02])})


attributes("mixed solref", JOINTS, lambda d: {"solreflimit": [0.02, -10]}, "solref that mixes", 0.05)

# Options
option("elliptic", lambda d: {"cone": "elliptic"}, chance=0.4)
option("impratio", lambda d: {"impratio": d.between(0.5, 10)}, chance=0.4)
option("mixing", lambda d: {"fricmix": d.one_of("min", "geometric"), "solmix": d.one_of("average", "series")})
option("sparse", lambda d: {"jacobian": "sparse"})
option("gravity", lambda d: {"gravity": d.around(9)})
option("fluid", lambda d: {"density": 50, "viscosity": 0.1, "wind": d.around(2)}, "density|viscosity|fluid")
FLAGS = """constraint equality frictionloss limit contact spring damper gravity clampctrl warmstart
    filterparent actuation refsafe sensor eulerdamp island"""
for _flag in FLAGS.split():
    attributes(f"no {_flag}", "option/flag", lambda d, flag=_flag: {flag: "disable"}, f'{_flag}="', 0.06, 1)


# Sensors
def sensors(kinds, draw):
    for kind in kinds.split():

        @feature(f"{kind} sensor", f"{kind}.* sensor|sensor '{kind}", 0.15)
        def _(d, kind=kind):
            if all((targets := draw(d)).values()):
                d.add("sensor", kind, **targets)


def frame(d, prefix="obj"):
    kind, path = d.one_of(("site", SITES), ("body", BODIES), ("xbody", BODIES), ("geom", GEOMS))
    return {f"{prefix}type": kind, f"{prefix}name": d.names(path, 1)}


sensors("touch accelerometer velocimeter gyro force torque", lambda d: {"site": d.names(SITES, 1)})
sensors("framelinacc frameangacc", frame)
sensors("framepos framezaxis framelinvel frameangvel", lambda d: frame(d) | d.one_of({}, frame(d, "ref")))
sensors("subtreecom subtreelinvel subtreeangmom", lambda d: {"body": d.names(BODIES, 1)})
sensors("actuatorpos actuatorvel actuatorfrc", lambda d: {"actuator": d.names(ACTUATORS, 1)})
sensors("tendonpos tendonvel tendonactuatorfrc", lambda d: {"tendon": d.names(TENDONS, 1)})
sensors("jointactuatorfrc", lambda d: {"joint": d.names(SCALARS, 1)})
attributes("cutoffs", "sensor/*[@site]", lambda d: {"cutoff": d.between(1, 20)}, chance=0.2)


# Edits of the compiled model, as users make them: with no call of mj_setConst.
def edit(field, change):
    def edits(model, rng):
        values = getattr(model, field)
        values[...] = change(values, rng.uniform(0.7, 1.3, (len(values),) + (1,) * (values.ndim - 1)))

    word = "uneven armature or damping" if field.startswith("dof") else "edit of a compiled model"
    FEATURES[f"edited {field}"] = Feature(word, 0.08, lambda d: None, edits)


for _field in (
    "body_mass",
    "body_inertia",
    "body_pos",
    "geom_size",
    "geom_friction",
    "actuator_gear",
    "jnt_range",
):
    edit(_field, np.multiply)
for _field in ("site_pos", "geom_pos", "body_ipos", "body_gravcomp", "dof_armature", "dof_damping"):
    edit(_field, lambda values, factors: values + 0.03 * factors)


def features_of(seed):
    return [name for name, feature in FEATURES.items() if _rng(seed, f"has {name}").random() < feature.chance]


def xml_of(seed, names):
    draft = Draft()
    draft.root.find("option").set("integrator", ("implicitfast", "Euler", "implicitfast", "RK4")[seed % 4])
    for name, apply in [("skeleton", skeleton), *((name, FEATURES[name].apply) for name in names)]:
        draft.rng = _rng(seed, name)
        apply(draft)
    return ElementTree.tostring(draft.root, "unicode")


def model_of(seed, names):
    model = mujoco.MjModel.from_xml_string(xml_of(seed, names))
    for name in names:
        if edits := FEATURES[name].edits:
            edits(model, _rng(seed, name))
    return model


def _rng(seed, name):
    return np.random.default_rng([seed, zlib.crc32(name.encode())])
