"""All that the kernel needs to know of a model, checked."""

import dataclasses
from typing import Any

import mujoco
import numpy as np

from cbo_sim.lanes import records
from cbo_sim.memory import world
from cbo_sim.memory.constraints import (
    BILATERAL,
    ELLIPTIC,
    PYRAMIDAL,
    SLOTS,
    SPIN_SLOTS,
    WELD,
    Contact,
    SpinContact,
)
from cbo_sim.model import allow_list, constraints, transmissions, tree
from cbo_sim.model.allow_list import UnsupportedError, is_disabled
from cbo_sim.model.bonds import bond_tables
from cbo_sim.model.frames import Frames
from cbo_sim.model.geoms import hull_tables
from cbo_sim.model.pairs import collision_tables
from cbo_sim.model.tendons import tendon_tables

MAX_CONTACTS = 30_000  # possible ones with fixed geoms, each of which has its own memory
MAX_BLOCKS = 200  # for equalities and tendons, together with the slots
STIFFEST_IN_FLOAT32 = 1200  # D × inverse weight, which errors grow with. By default it is about 10

# What each table holds. `World` points to all of them but the contacts, which it reaches through their groups.
RECORDS: dict[str, type] = {
    name: field.item for name, field in records.fields(world.World).items() if field.kind == "table"
} | {"contacts": Contact, "spin_contacts": SpinContact}
_COUNTED = ("link", "segment", "term", "tendon", "actuator", "row", "tendon_limit", "geom", "pair", "bond")
_INTEGRATORS = {
    mujoco.mjtIntegrator.mjINT_EULER: world.EULER,
    mujoco.mjtIntegrator.mjINT_IMPLICITFAST: world.IMPLICIT_FAST,
    mujoco.mjtIntegrator.mjINT_RK4: world.RK4,
}


@dataclasses.dataclass(frozen=True)
class Tables:
    frames: Frames
    values: dict[str, np.ndarray]  # by the names in RECORDS
    constants: dict[str, Any]  # fields of World
    slots: dict[str, range]  # where they are in "contacts" and in "spin_contacts"
    state_sizes: dict[str, int]

    @property
    def sizes(self) -> dict[str, int]:
        return {name: len(table) for name, table in self.values.items()} | self.state_sizes

    @property
    def needs_float64(self) -> bool:
        """Whether a friction pyramid is so stiff that float32 converges to a wrong solution.

        An elliptic cone that is too stiff does not converge, which a rollout's status shows.
        """
        options, pairs = self.frames.model.opt, self.values["pairs"]
        pyramids = pairs["friction"][:, 0] > 0
        (least, span), mu = pairs["softness"][pyramids, :2].T, pairs["friction"][pyramids, 0]
        impedance = least + np.maximum(span, 0)
        stiffness = impedance / (1 - impedance) * options.impratio
        is_pyramidal = options.cone == mujoco.mjtCone.mjCONE_PYRAMIDAL
        return bool(is_pyramidal and (stiffness / (2 * mu**2) > STIFFEST_IN_FLOAT32).any())


def make_tables(model: mujoco.MjModel) -> Tables:
    """Raises `UnsupportedError` for a model that the kernel cannot run."""
    allow_list.check_features(model)
    frames = Frames(model)
    links = tree.link_table(frames)
    values = {
        "trees": records.blank(RECORDS["trees"], 1 + model.ntree),
        "links": links,
        "segments": tree.segment_table(links, frames.first_dof),
        "bodies": tree.body_table(frames),
        "actuators": transmissions.actuator_table(frames),
        "rows": constraints.row_table(frames),
        "equalities": constraints.equality_table(frames),
        "tendon_limits": constraints.tendon_limit_table(model),
    }
    values["geoms"], values["watches"], values["pairs"] = collision_tables(frames)
    values["patches"], values["vertices"] = hull_tables(model, values["geoms"])
    values["tendons"], values["terms"], values["spans"] = tendon_tables(frames, links)
    values["bonds"], values["levers"] = bond_tables(links, frames.first_dof, values["geoms"], values["pairs"])
    slots = _number_contacts(frames, values)
    if any(len(values[name]) for name in ("rows", "equalities", "tendon_limits", "pairs")):
        allow_list.check_solver(model)

    counts = (model.nq, model.nv, model.na, model.nv, model.nu, 3 * model.nmocap, 4 * model.nmocap, model.neq)
    state_sizes = dict(zip(world.STATE_PARTS, counts, strict=True))
    tables = Tables(frames, values, _constants(frames, values) | {"nstate": sum(counts)}, slots, state_sizes)
    for name, table in values.items():
        records.check_indices(RECORDS[name], table, tables.sizes)
    return tables


def _number_contacts(frames: Frames, values: dict[str, np.ndarray]) -> dict[str, range]:
    """Give every constraint its contacts, and every coupled contact its blocks. It returns where the slots are."""
    model, equalities, pairs = frames.model, values["equalities"], values["pairs"]
    law = ELLIPTIC if model.opt.cone == mujoco.mjtCone.mjCONE_ELLIPTIC else PYRAMIDAL
    links = values["geoms"]["link"][np.column_stack([pairs["geom1"], pairs["geom2"]])]
    is_grounded = (links < frames.first_dof).any(axis=1)
    is_paired: list[int] = []  # for each block
    slots = {}
    for column, spins, most_slots in (("contact", False, SLOTS), ("spin_contact", True, SPIN_SLOTS)):
        own_equalities, own_pairs = (equalities["kind"] == WELD) == spins, pairs["spins"] == spins
        equalities[column] = np.where(own_equalities, np.cumsum(own_equalities) - 1, -1)
        laws = [BILATERAL] * own_equalities.sum()
        if not spins:
            values["tendon_limits"]["contact"] = len(laws) + np.arange(len(values["tendon_limits"]))
            laws += [PYRAMIDAL] * len(values["tendon_limits"])
        slot_count = min(most_slots, pairs["points"][own_pairs & ~is_grounded & (pairs["bond"] < 0)].sum())
        slots[f"{column}s"] = range(len(laws), len(laws) + slot_count)
        coupled = len(laws) + slot_count

        points = np.where(own_pairs & is_grounded, pairs["points"], 0)
        if points.sum() > MAX_CONTACTS:
            raise UnsupportedError(
                [f"{points.sum():,} possible contacts, where the limit is {MAX_CONTACTS:,}"]
            )
        pairs[column] = np.where(points > 0, coupled + np.cumsum(points) - points, -1)
        bonds, bonded = values["bonds"], coupled + points.sum()
        room = np.where(bonds["spins"] == spins, bonds["slots"], 0)
        bonds["first_slot"] += (room > 0) * (bonded + np.cumsum(room) - room)
        contacts = values[f"{column}s"] = records.blank(RECORDS[f"{column}s"], bonded + room.sum())
        contacts["law"], contacts["block"] = laws + [law] * (len(contacts) - len(laws)), -1
        contacts["link"][coupled:bonded] = np.repeat(links.max(axis=1, initial=0), points)
        contacts["bond"][:bonded], contacts["bond"][bonded:] = -1, np.repeat(np.arange(len(bonds)), room)
        contacts["block"][:coupled] = len(is_paired) + (1 + spins) * np.arange(coupled)
        is_paired += ([1, 0] if spins else [0]) * coupled

    parts = (values[name] for name in ("links", "terms", "tendons", "actuators"))
    for tendon in transmissions.implicit_tendons(model, *parts):
        values["tendons"]["implicit_block"][tendon] = len(is_paired)
        is_paired.append(0)
    if len(is_paired) > MAX_BLOCKS:
        raise UnsupportedError([f"more equalities and tendons than {MAX_BLOCKS - SLOTS - 2 * SPIN_SLOTS}"])
    values["blocks"] = records.blank(RECORDS["blocks"], len(is_paired))
    values["blocks"]["is_paired"] = is_paired
    return slots


def _whole_steps(model: mujoco.MjModel, rows: np.ndarray) -> int:
    """Newton steps before the first line search. Sliding friction needs more of them than limits and pyramids."""
    if model.opt.cone == mujoco.mjtCone.mjCONE_ELLIPTIC:
        return 8
    return 4 if rows["friction_loss"].any() else 3


def _constants(frames: Frames, values: dict[str, np.ndarray]) -> dict[str, Any]:
    model, integrator = frames.model, _INTEGRATORS[mujoco.mjtIntegrator(frames.model.opt.integrator)]
    is_damped = bool(values["links"]["damping"].any())
    if integrator == world.IMPLICIT_FAST:
        servos = values["actuators"][transmissions.feels_velocity(values["actuators"])]
        is_damped |= any(servos["link"] >= 0) or any(values["tendons"]["implicit_block"] >= 0)
    elif integrator == world.RK4 or is_disabled(model, "EULERDAMP"):
        is_damped = False
    return {
        "whole_steps": _whole_steps(model, values["rows"]),
        "impratio": model.opt.impratio,
        "timestep": model.opt.timestep,
        "gravity": (0.0, 0.0, 0.0) if is_disabled(model, "GRAVITY") else tuple(model.opt.gravity),
        "integrator": integrator,
        "has_implicit_damping": is_damped,
        "has_gravcomp": values["bodies"]["gravcomp"].any(),
        "has_fluid": values["bodies"]["viscous_drag"].any() or values["bodies"]["inertial_drag"].any(),
        "wind": tuple(model.opt.wind),
        "has_weld": (values["equalities"]["kind"] == WELD).any(),
        "skin": 2 * values["geoms"]["radius"].mean() if len(values["pairs"]) else 0.0,
        "first_dof": frames.first_dof,
        "first_moving_geom": np.count_nonzero(values["geoms"]["link"] < frames.first_dof),
        "nq": model.nq,
        "nv": model.nv,
        "na": model.na,
        "nbody": model.nbody,
        "nequality": len(values["equalities"]),
    } | {f"n{name}": len(values[f"{name}s"]) for name in _COUNTED}
