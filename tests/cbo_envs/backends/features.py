"""The features of MuJoCo's XML reference, each in a small scene. Names end in @, so that scenes can share a model."""

import dataclasses
import re

import mujoco

SCENES = {
    "arm": """<worldbody><frame childclass="air@"><site name="s0@" pos=".1 .05 1.4"/>{world}
      <body name="a@" pos="0 0 1" {body}>{inertial}<joint name="j@" {joint}/><site name="s1@" pos=".2 .03 .05"/>
        <geom name="ga@" type="capsule" fromto="0 0 0 .3 0 0" size=".04" {geom}/>
        <body name="b@" pos=".3 0 0"><joint name="k@" axis="0 1 .3"/><site name="s2@" pos=".2 0 .02" euler="0 20 9"/>
          <geom name="gb@" type="box" pos=".1 0 0" size=".1 .04 .03"/></body></body></frame></worldbody>
      <actuator>{actuator}</actuator>{more}""",
    "drop": """<worldbody><frame childclass="solid@"><geom name="floor@" {floor}/>{world}
      <body name="ball@" pos="0 0 .105" euler="10 20 30" {body}><freejoint name="free@"/><site name="in@" size=".3"/>
        <geom name="ball@" {geom}/></body></frame></worldbody>{more}""",
}
DEFAULTS = {
    "arm": {"joint": 'axis="0 1 0"', "actuator": '<motor name="m@" joint="j@"/>'},
    "drop": {"floor": 'type="plane" size="1 1 1"', "geom": 'size=".11"'},
}
SLOTS = ("world", "body", "inertial", "joint", "geom", "actuator", "floor", "more")


@dataclasses.dataclass(frozen=True)
class Feature:
    word: str  # a pattern that a refusal must hold
    scenes: tuple[tuple[str, dict], ...]
    option: str = ""  # for the whole model

    def xml(self, number=0):
        """Scenes with different numbers do not collide."""
        bits = f'contype="{1 << number}" conaffinity="{1 << number}"'
        text = f"""<default><default class="solid@"><geom {bits}/></default>
            <default class="air@"><geom contype="0" conaffinity="0"/></default></default>"""
        for scene, slots in self.scenes:
            text += SCENES[scene].format(**dict.fromkeys(SLOTS, "") | DEFAULTS[scene] | slots)
        return text.replace("@", f"_{number}")


def model_of(features):
    """One model for features that share their options."""
    scenes = "".join(feature.xml(number) for number, feature in enumerate(features))
    spare = '<body pos="9 9 9"><joint name="spare"/><geom size=".1" contype="0" conaffinity="0"/></body>'
    return mujoco.MjSpec.from_string(
        f"""<mujoco><option timestep=".004"/>{features[0].option}{scenes}
        <worldbody>{spare}</worldbody><actuator><motor joint="spare"/></actuator></mujoco>"""
    )


def arm(word, option="", **slots):
    return Feature(word, (("arm", slots),), option)


def drop(word, option="", **slots):
    return Feature(word, (("drop", slots),), option)


def joint(word, attributes, option=""):
    return arm(word, option, joint=f'axis="0 1 0" {attributes}')


def actuator(word, text, option="", **slots):
    return arm(word, option, actuator=text, **slots)


def fixed_tendon(word, attributes, **slots):
    joints = '<joint joint="j@" coef="1"/><joint joint="k@" coef="-.5"/>'
    return arm(word, more=f'<tendon><fixed name="t@" {attributes}>{joints}</fixed></tendon>', **slots)


def spatial_tendon(word, attributes="", through="", **slots):
    attributes = attributes or 'stiffness="30" springlength=".3"'
    path = f'<site site="s0@"/>{through}<site site="s2@"/>'
    return arm(word, more=f'<tendon><spatial name="t@" {attributes}>{path}</spatial></tendon>', **slots)


def equality(word, text, **slots):
    return arm(word, more=f"<equality>{text}</equality>" + slots.pop("more", ""), **slots)


def pair(word, attributes, option="", **slots):
    return drop(
        word, option, more=f'<contact><pair geom1="floor@" geom2="ball@" {attributes}/></contact>', **slots
    )


def flex(word, inside, option="", attributes='dim="2" count="3 3 1"'):
    grid = f'name="f@" type="grid" spacing=".1 .1 .1" pos=".5 0 .03" radius=".005" mass=".1" {attributes}'
    return drop(word, option, world=f"<flexcomp {grid}>{inside}</flexcomp>")


def busy(word, option):
    """A scene on which every option has an effect."""
    slots = {
        "joint": 'axis="0 1 0" range="-14 14" damping=".2" stiffness="2" frictionloss=".1"',
        "actuator": '<position joint="j@" kp="4" kv=".3" ctrlrange="-.2 .2" group="2"/>',
        "more": '<equality><joint joint1="k@" joint2="j@" solref=".005 1"/></equality>',
    }
    ball = {"geom": 'size=".11" friction=".4" solref=".01 .7" solimp=".8 .9 .002"'}
    return Feature(word, (("arm", slots), ("drop", ball)), option)


def option(word, attributes):
    return busy(word, f"<option {attributes}/>")


def flag(name, value, attributes=""):
    return busy(name, f'<option {attributes}><flag {name}="{value}"/></option>')


ELLIPTIC, FAST = '<option cone="elliptic"/>', '<option integrator="implicitfast"/>'
DISCRETE, SLEEP = (
    '<option integrator="discrete"/>',
    '<option sleep_tolerance="3"><flag sleep="enable"/></option>',
)
FLUID = '<option density="300" viscosity=".5" wind="1 2 0"/>'
MESH = (
    """<asset><mesh name="mesh@" vertex=".1 .1 .1  -.1 .1 -.1  .1 -.1 -.1  -.1 -.1 .1  0 0 -.12"/></asset>"""
)
HILLS = """<asset><hfield name="hills@" nrow="3" ncol="3" size="1 1 .02 .1" elevation="0 1 0 1 0 1 1 1 0"/></asset>"""
POST = '<geom name="post@" type="{}" size=".1 .2" pos=".3 .02 1.15" euler="90 0 0"/><site name="side@" pos=".5 0 1.4"/>'
SHAPES = {
    "sphere": 'type="sphere" size=".11"',
    "capsule": 'type="capsule" size=".08 .04"',
    "ellipsoid": 'type="ellipsoid" size=".09 .1 .12"',
    "cylinder": 'type="cylinder" size=".08 .08"',
    "box": 'type="box" size=".07 .08 .07"',
    "mesh": 'type="mesh" mesh="mesh@"',
}
GROUNDS = {"plane": DEFAULTS["drop"]["floor"], "hfield": 'type="hfield" hfield="hills@"'} | {
    name: f'{text} pos=".01 .02 -.085"' for name, text in SHAPES.items()
}
OFF = "constraint equality frictionloss limit contact spring damper gravity clampctrl actuation refsafe eulerdamp"
IDLE_OFF = "warmstart filterparent sensor midphase autoreset nativeccd island multiccd"

FEATURES = {
    # Bodies and joints
    "hinge": joint("", 'pos=".02 0 0" ref="10"'),
    "slide": arm("", joint='type="slide" axis="1 0 1"'),
    "ball": arm("ball", joint='type="ball" stiffness="1" damping=".1" range="0 3"'),
    "free spring": drop(
        "free joint", world='<body pos="1 1 1"><joint type="free" stiffness="9"/><geom size=".1"/></body>'
    ),
    "inertial": arm("", inertial='<inertial pos=".1 0 0" mass="2" fullinertia=".1 .1 .1 .01 0 .02"/>'),
    "gravcomp": arm("", body='gravcomp=".7"'),
    "actuatorgravcomp": arm(
        "", body='gravcomp="1"', joint='axis="0 1 0" actuatorgravcomp="true" actuatorfrcrange="-1 1"'
    ),
    "mocap": drop("", world='<body mocap="true" pos=".15 0 .2"><geom size=".08"/></body>'),
    "spring": joint("", 'stiffness="5" springref="20" damping=".3" armature=".1"'),
    "springdamper": joint("", 'springdamper=".1 1"'),
    "polynomial stiffness": joint("stiffnesspoly", 'stiffness="1 20 300"'),
    "polynomial damping": joint("dampingpoly", 'damping=".1 .2 .3"'),
    "springyield": joint("springyield|plastic", 'stiffness="20" springyield=".3"'),
    "limit": joint(
        "", 'limited="true" range="-5 5" margin=".01" solreflimit=".03 .8" solimplimit=".8 .9 .01"'
    ),
    "overlapping limit": joint("margins overlap", 'range="-1 1" margin=".1"'),
    "frictionloss": joint("", 'frictionloss=".5" solreffriction=".03 1" solimpfriction=".8 .9 .01"'),
    "actuatorfrcrange": joint("", 'actuatorfrclimited="true" actuatorfrcrange="-.1 .2"'),
    "sleep": drop("sleep", SLEEP, body='sleep="allowed"'),
    # Contacts
    **{
        f"condim {n}": drop("", floor=GROUNDS["plane"] + ' condim="1"', geom=f'size=".11" condim="{n}"')
        for n in (1, 4, 6)
    },
    **{
        f"elliptic condim {n}": drop("", ELLIPTIC, geom=f'size=".11" condim="{n}" friction="1 .02 .01"')
        for n in (3, 4, 6)
    },
    "priority": drop(
        "", geom='size=".11" priority="1" friction=".2" solref="-3000 -40" solimp=".7 .9 .01 .4 3"'
    ),
    "geom solmix": drop("solmix", geom='size=".11" solmix="4" solref=".05 .5"'),
    "margin": drop("", geom='size=".1" margin=".02" gap=".01"'),
    "surfacevel": drop("surfacevel", floor=GROUNDS["plane"] + ' surfacevel="1 0 0 0 0 0"'),
    "geom adhesion": drop("adhesion", geom='size=".09" gap=".05" adhesion="20"'),
    "pair": pair(
        "", 'condim="4" friction=".3 .6 .01" solref=".03 .6" solimp=".8 .9 .01" margin=".01" gap=".002"'
    ),
    "pair solreffriction": pair("", 'friction=".3 .6" solreffriction=".05 1"', ELLIPTIC),
    "pair adhesion": pair("adhesion", 'adhesion="30" gap=".05"', geom='size=".09"'),
    "exclude": drop("", more='<contact><exclude body1="world" body2="ball@"/></contact>'),
    **{
        f"{ground}-{shape}": drop(
            f"{ground}-{shape}", floor=GROUNDS[ground], geom=SHAPES[shape], more=MESH + HILLS
        )
        for place, ground in enumerate(GROUNDS)
        for shape in list(SHAPES)[max(0, place - 2) :]
    },
    "sliding capsule": drop("", geom=SHAPES["capsule"] + ' priority="1" friction=".05"'),
    "sliding capsule, RK4": drop(
        "", '<option integrator="RK4"/>', geom=SHAPES["capsule"] + ' priority="1" friction=".05"'
    ),
    "sdf": drop("sdf", geom='type="sdf" mesh="mesh@"', more=MESH),
    # Fluids
    "fluid": arm("density|viscosity", FLUID),
    "fluidshape": arm("fluid|density", FLUID, geom='fluidshape="ellipsoid" fluidcoef=".5 .25 1.5 1 1"'),
    # Equalities
    "connect": equality(
        "connect", '<connect body1="b@" body2="world" anchor=".1 0 0" solref=".03 1" solimp=".8 .9 .01"/>'
    ),
    "connect sites": equality("connect", '<connect site1="s2@" site2="s0@" active="true" solref=".2 1"/>'),
    "weld": equality(
        "weld", '<weld body1="a@" body2="b@" anchor=".1 0 0" relpose=".3 0 0 1 0 .1 0" torquescale=".3"/>'
    ),
    "weld sites": equality(
        "weld", '<weld site1="s1@" site2="s2@" active="true" solref=".1 1" solimp=".8 .9 .01"/>'
    ),
    "joint equality": equality(
        "",
        '<joint joint1="k@" joint2="j@" polycoef=".1 -1 2 1 1" active="true" solref=".03 1" solimp=".8 .9 .01"/>',
    ),
    "tendon equality": equality(
        "",
        '<tendon tendon1="t@" tendon2="u@" polycoef="0 2 1 0 0" active="true" solref=".03 1" solimp=".8 .9 .01"/>',
        more="""<tendon><fixed name="t@"><joint joint="j@" coef="1"/></fixed>
            <fixed name="u@"><joint joint="k@" coef="2"/></fixed></tendon>""",
    ),
    # Tendons
    "tendon spring": fixed_tendon("", 'stiffness="9" damping=".2" springlength="-.02 .05"'),
    "tendon limit": fixed_tendon(
        "", 'limited="true" range="-.1 .1" margin=".01" solreflimit=".03 1" solimplimit=".8 .9 .01"'
    ),
    "tendon frictionloss": fixed_tendon(
        "frictionloss", 'frictionloss=".4" solreffriction=".03 1" solimpfriction=".8 .9 .01"'
    ),
    "tendon armature": fixed_tendon("armature", 'armature=".1"'),
    "tendon polynomials": fixed_tendon("poly", 'stiffness="1 20 300" damping=".1 .2 .3"'),
    "tendon springyield": fixed_tendon("springyield|plastic", 'stiffness="20" springyield=".3"'),
    "tendon actuatorfrcrange": fixed_tendon(
        "actfrclimited",
        'actuatorfrclimited="true" actuatorfrcrange="-.1 .1"',
        actuator='<motor tendon="t@"/>',
    ),
    "spatial": spatial_tendon("", 'stiffness="30" damping="1" springlength=".3"'),
    "spatial armature": spatial_tendon("armature", 'stiffness="30" springlength=".3" armature=".2"'),
    "undamped cable": spatial_tendon("", 'stiffness="90" springlength="0 .56"'),
    "cable": spatial_tendon("cable", 'stiffness="90" damping="1" springlength="0 .56"'),
    "pulley": spatial_tendon("spatial", through='<site site="s1@"/><pulley divisor="2"/><site site="s0@"/>'),
    "sphere wrap": spatial_tendon("wrap", through='<geom geom="post@"/>', world=POST.format("sphere")),
    "cylinder wrap": spatial_tendon(
        "wrap", through='<geom geom="post@" sidesite="side@"/>', world=POST.format("cylinder")
    ),
    "turns": arm(
        "spatial|spool",
        inertial='<geom name="drum@" type="cylinder" size=".05 .1" euler="90 0 0"/><site name="knot@" pos=".05 0 0"/>',
        more="""<tendon><spatial stiffness="30" springlength=".3"><site site="knot@"/><geom geom="drum@" turns="1"/>
            <site site="s0@"/></spatial></tendon>""",
    ),
    "capstan": spatial_tendon(
        "spatial|cap",
        'stiffness="30" springlength=".3" tensionref="first"',
        '<site site="s1@" capstan=".4"/>',
    ),
    # Actuators
    "motor": actuator("", '<motor joint="j@" gear="3" ctrllimited="true" ctrlrange="-.3 .4"/>'),
    "forcerange": actuator("", '<motor jointinparent="j@" forcelimited="true" forcerange="-.2 .1"/>'),
    "position": actuator("", '<position joint="j@" kp="5" dampratio=".7" timeconst=".05"/>'),
    "inheritrange": actuator(
        "", '<position joint="j@" kp="5" inheritrange=".5"/>', joint='axis="0 1 0" range="-40 40"'
    ),
    "velocity": actuator("", '<velocity joint="j@" kv="2"/>'),
    "intvelocity": actuator("", '<intvelocity joint="j@" kp="9" actlimited="true" actrange="-.02 .02"/>'),
    "damper": actuator("", '<damper joint="j@" kv="2" ctrlrange="0 .5"/>'),
    "cylinder": actuator("", '<cylinder joint="j@" timeconst=".1" area="2" bias=".1 -1 -.1"/>'),
    "cylinder diameter": actuator("", '<cylinder joint="j@" timeconst=".1" diameter="2"/>'),
    "muscle": actuator(
        "muscle",
        """<muscle joint="j@" lengthrange="-1 1" timeconst=".02 .05" tausmooth=".2" range=".7 1.1" force="-1"
        scale="100" lmin=".4" lmax="1.7" vmax="1.4" fpmax="1.2" fvmax="1.3"/>""",
    ),
    "general": actuator(
        "",
        """<general joint="j@" dyntype="filter" dynprm=".1" gaintype="affine" gainprm="2 .5 -.2" biastype="affine"
        biasprm=".1 -1 -.1"/>""",
    ),
    "actearly": actuator(
        "actearly", '<general joint="j@" dyntype="filterexact" dynprm=".02" actearly="true"/>'
    ),
    "actdim": actuator("user|activations", '<general joint="j@" dyntype="user" actdim="2"/>'),
    "delay": actuator("delay|history", '<motor joint="j@" delay=".05" nsample="20" interp="linear"/>'),
    "actuator damping": actuator("damping", '<motor joint="j@" gear="2" damping=".3"/>'),
    "actuator armature": actuator("armature", '<motor joint="j@" gear="2" armature=".1"/>'),
    "tendon transmission": fixed_tendon("", "", actuator='<position tendon="t@" kp="3" kv=".2" gear="2"/>'),
    "site transmission": actuator("site", '<motor site="s2@" gear="1 0 2 0 .3 0"/>'),
    "refsite": actuator("site", '<position site="s2@" refsite="s0@" kp="4" gear="1 0 1 0 .3 0"/>'),
    "slider-crank": actuator("slidercrank", '<motor cranksite="s1@" slidersite="s0@" cranklength=".6"/>'),
    "ball transmission": actuator("ball", '<position joint="j@" kp="3" gear="0 1 .3"/>', joint='type="ball"'),
    "free transmission": drop(
        "free joint", more='<actuator><motor joint="free@" gear="9 0 0 0 1 0"/></actuator>'
    ),
    "adhesion": drop("body", more='<actuator><adhesion body="ball@" gain="90" ctrlrange="0 1"/></actuator>'),
    "orientation": actuator("so3", '<orientation joint="j@" kp="3" kv=".2"/>', joint='type="ball"'),
    "pid": actuator(
        "pid",
        """<pid joint="j@" kp="5" kv=".3" ki="9" imax=".1" slewmax="3" input="pos vel ff" posrange="-1 1"
        velrange="-1 1" ffrange="-1 1"/>""",
    ),
    "dcmotor": actuator(
        "dcmotor",
        '<dcmotor joint="j@" motorconst="1" resistance="2" inductance=".02" cogging=".1 4 0" input="voltage"/>',
    ),
    "plugin": actuator(
        "plugin",
        '<plugin joint="j@" plugin="mujoco.pid" actdim="1">'
        '<config key="kp" value="4"/><config key="ki" value="9"/></plugin>',
        '<extension><plugin plugin="mujoco.pid"/></extension>',
    ),
    "clamped implicit servo": actuator("", '<position joint="j@" kp="30" kv="3" forcerange="-1 1"/>', FAST),
    "clamped implicit damper": actuator("", '<damper joint="j@" kv="9" ctrlrange="0 .2"/>', FAST),
    "implicit filter": actuator(
        "", '<general joint="j@" dyntype="filter" dynprm=".1" gaintype="affine" gainprm="1 0 -5"/>', FAST
    ),
    "implicit muscle": actuator("muscle", '<muscle joint="j@" lengthrange="-1 1" force="30"/>', FAST),
    "implicit tendon": dataclasses.replace(fixed_tendon("", 'damping="2"'), option=FAST),
    "implicit tendon servo": dataclasses.replace(
        fixed_tendon("", "", actuator='<velocity tendon="t@" kv="2"/>'), option=FAST
    ),
    "implicit spin": drop(
        "free", FAST, geom='type="ellipsoid" size=".02 .05 .09" contype="0" conaffinity="0"'
    ),
    "implicit ball": arm("ball", FAST, joint='type="ball" damping=".1"'),
    # Flexes
    "flex edges": flex(
        "flex", '<edge equality="true" solref=".01 1"/><pin id="0"/><contact selfcollide="none"/>'
    ),
    "flex elasticity": flex(
        "flex",
        '<elasticity young="1e3" poisson=".2"/><edge damping=".1"/>',
        attributes='dim="3" count="2 2 2"',
    ),
    "flex ipc": flex("flex|discrete", '<edge equality="true"/><contact ipc="true"/>', DISCRETE),
    # Options
    **{
        name: option(f"{name}|free body", f'integrator="{name}"')
        for name in ("RK4", "implicit", "implicitfast", "discrete")
    },
    **{name: option(name, f'solver="{name}"') for name in ("PGS", "CG")},
    "mixing": option("", 'gravity="1 0 -5" impratio="5" cone="elliptic" fricmix="geometric" solmix="series"'),
    "sparse": option("", 'jacobian="sparse" fricmix="min"'),
    "iterations": option("iterations", 'iterations="1" ls_iterations="9" ls_tolerance=".1"'),
    "tolerance": option("tolerance", 'tolerance=".1"'),
    "noslip": option("noslip", 'noslip_iterations="5" noslip_tolerance="1e-8"'),
    "actuatorgroupdisable": option("disableactuator", 'actuatorgroupdisable="2"'),
    "override": flag(
        "override", "enable", 'o_margin=".01" o_solref=".05 1" o_solimp=".5 .6 .01" o_friction=".1 .1"'
    ),
    **{f"no {name}": flag(name, "disable") for name in OFF.split()},
    "idle flags": busy(
        "", "<option><flag {}/></option>".format(" ".join(f'{n}="disable"' for n in IDLE_OFF.split()))
    ),
    **{
        name: flag(name, "enable") for name in ("energy", "fwdinv", "invdiscrete", "diagexact", "speculative")
    },
    "primalnoslip": flag("primalnoslip", "enable", 'noslip_iterations="3"'),
}

_ON_SITE = "accelerometer velocimeter gyro force torque magnetometer"
_OF_FRAME = "pos quat xaxis yaxis zaxis linvel angvel"
SENSORS = {
    **{kind: f'<{kind} site="s2@"/>' for kind in _ON_SITE.split()},
    **{
        f"frame{kind}": f'<frame{kind} objtype="site" objname="s2@"/>'
        for kind in (_OF_FRAME + " linacc angacc").split()
    },
    **{
        f"frame{kind} relative": f'<frame{kind} objtype="geom" objname="gb@" reftype="body" refname="ball@"/>'
        for kind in _OF_FRAME.split()
    },
    **{
        f"joint{kind}": f'<joint{kind} joint="j@"/>'
        for kind in ["pos", "vel", "actuatorfrc", "limitpos", "limitvel", "limitfrc"]
    },
    **{
        f"tendon{kind}": f'<tendon{kind} tendon="t@"/>'
        for kind in ["pos", "vel", "actuatorfrc", "limitpos", "limitvel", "limitfrc"]
    },
    **{f"actuator{kind}": f'<actuator{kind} actuator="m@"/>' for kind in ("pos", "vel", "frc")},
    **{f"subtree{kind}": f'<subtree{kind} body="a@"/>' for kind in ("com", "linvel", "angmom")},
    **{kind: f'<{kind} geom1="ball@" geom2="gb@" cutoff="9"/>' for kind in ("distance", "normal", "fromto")},
    **{kind: f"<{kind}/>" for kind in ("clock", "e_potential", "e_kinetic")},
    "force on a contact": '<force site="in@"/>',
    "touch": '<touch site="in@"/>',
    "gyro cutoff": '<gyro site="s2@" cutoff=".5" noise=".1"/>',
    "rangefinder": '<rangefinder site="down@"/>',
    "rangefinder data": '<rangefinder site="down@" data="dist point normal"/>',
    "camprojection": '<camprojection site="s2@" camera="eye@"/>',
    "insidesite": '<insidesite site="in@" objtype="body" objname="ball@"/>',
    "contact": '<contact geom1="floor@" geom2="ball@" data="found force torque dist pos normal" reduce="maxforce"/>',
    "contact netforce": '<contact body1="ball@" data="force" reduce="netforce"/>',
    "contact linvel": '<contact geom1="ball@" data="linvel angvel"/>',
    "jointpos delay": '<jointpos joint="j@" delay=".02" nsample="9" interval=".008"/>',
    "ballquat": '<ballquat joint="socket@"/>',
    "ballangvel": '<ballangvel joint="socket@"/>',
    "tactile": '<tactile geom="ball@" mesh="mesh@"/>',
    "user": '<user dim="1"/>',
}


def with_sensors(names):
    """Each sensor is called by its key."""
    sensors = "".join(re.sub(r"^<\w+", rf'\g<0> name="{name}"', SENSORS[name]) for name in names)
    world = """<camera name="eye@" pos="0 0 4" resolution="64 64"/><site name="down@" pos="0 0 .5" euler="180 0 0"/>"""
    if any(name.startswith("ball") for name in names):
        world += '<body pos="2 0 1"><joint name="socket@" type="ball"/><geom size=".1" pos=".1 0 0"/></body>'
    slots = {
        "world": world,
        "joint": 'axis="0 1 0" range="-9 9"',
        "actuator": '<position name="m@" joint="j@" gear="2"/><motor tendon="t@"/>',
        "more": f"""{MESH}<tendon><fixed name="t@" range="-.1 .1"><joint joint="k@" coef="2"/></fixed></tendon>
            <sensor>{sensors}</sensor>""",
    }
    return Feature("", (("arm", slots), ("drop", {})))
