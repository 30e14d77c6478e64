"""Writes a policy in BeyondMimic's ONNX layout. docs/deploy.md describes it.

The graph holds all that depends on time as tables: what the sensors would show on the plan, the network's code, the
plan's command and the motion itself.
"""

import numpy as np
import onnx
from onnx import numpy_helper

from cbo_envs.export.servos import torque_limit
from cbo_plan.learning.networks import Network
from cbo_track.learning import inputs
from cbo_track.learning.inputs import CORRECTION
from cbo_track.learning.onnx_policy import MOTION, OBSERVATIONS
from cbo_track.learning.reference import Reference

FORMAT = 1


def breadth_first(reference: Reference) -> tuple[np.ndarray, np.ndarray]:
    """The orders in which Isaac Lab has the actuators and the robot's bodies."""
    model, depths = reference.robot.model, np.zeros(reference.robot.model.nbody, int)
    for body in reference.robot.bodies:
        depths[body] = depths[model.body_parentid[body]] + 1
    moved = model.jnt_bodyid[reference.joint_ids]
    return np.lexsort([moved, depths[moved]]), np.argsort(depths[reference.robot.bodies], kind="stable")


def motion_tables(reference: Reference, joints: np.ndarray, bodies: np.ndarray) -> dict[str, np.ndarray]:
    """`MOTION` at each command, with the actuators and the robot's bodies in these orders."""
    tables = [reference.qpos[:, reference.joints[joints]], reference.qvel[:, reference.dofs[joints]]]
    tables += [values[:, reference.robot.bodies[bodies] - 1] for values in reference.bodies.values()]
    return {name: table.astype(np.float32) for name, table in zip(MOTION, tables, strict=True)}


def to_onnx(
    reference: Reference, network: Network, name: str, joints: np.ndarray, bodies: np.ndarray
) -> bytes:
    motion, count = motion_tables(reference, joints, bodies), len(joints)
    default, scales = reference.qpos[0, reference.joints], _action_scales(reference)
    codes = network.code_of(np.arange(len(reference.qpos)))
    selection, on_the_plan = _inputs(reference, joints, default, scales)
    tables = {
        "on_the_plan": on_the_plan,
        "code": codes,
        "gate": 1 + codes @ network.gate,
        **motion,
    }
    tables["balance_map"] = np.pad(inputs.balance_maps(reference), ((0, 0), (0, count), (0, 0)))
    tables["feedforward"] = ((reference.commands - default) / scales)[:, joints]

    constants = {f"{key}_table": table for key, table in tables.items()}
    constants |= {"selection": selection, "low": -inputs.LARGEST, "high": inputs.LARGEST}
    constants |= {"first": 0, "last": len(reference.qpos) - 1}
    layers = [*zip(network.weights, network.biases, strict=True)]
    layers[-1] = tuple((np.asarray(part) * CORRECTION / scales)[..., joints] for part in layers[-1])
    for index, (weights, biases) in enumerate(layers):
        constants |= {f"weights{index}": weights, f"biases{index}": biases}

    lines = [
        "within = Clip(time_step, first, last)",
        "whole = Cast <to = 7> (within)",
        "frame = Squeeze(whole, columns)",
        *(f"{key} = Gather({key}_table, frame)" for key in tables),
        "sensed = MatMul(obs, selection)",
        "errors = Sub(sensed, on_the_plan)",
        "balances = MatMul(errors, balance_map)",
        "balance = Squeeze(balances, columns)",
        "joined = Concat <axis = 1> (errors, balance)",
        "clipped = Clip(joined, low, high)",
        "inputs = Concat <axis = 1> (clipped, code)",
        "sums0 = Gemm(inputs, weights0, biases0)",
        "hidden0 = Relu(sums0)",
        "gated = Mul(hidden0, gate)",
        "sums1 = Gemm(gated, weights1, biases1)",
        "hidden1 = Relu(sums1)",
        "correction = Gemm(hidden1, weights2, biases2)",
        "actions = Add(correction, feedforward)",
    ]
    outputs = [f"float{[1, *table.shape[1:]]} {key}" for key, table in motion.items()]
    graph = onnx.parser.parse_model(
        f"""<ir_version: 7, opset_import: ["": 13], producer_name: "cbo-robotics", model_version: {FORMAT}>
        policy (float[1, {len(selection)}] obs, float[1, 1] time_step)
            => (float[1, {count}] actions, {", ".join(outputs)})
        <int64[1] columns = {{1}}> {{ {" ".join(lines)} }}"""
    )
    graph.graph.initializer.extend(
        numpy_helper.from_array(np.asarray(value, np.float32), key) for key, value in constants.items()
    )
    onnx.helper.set_model_props(graph, _metadata(reference, name, joints, bodies))
    return graph.SerializeToString()


def _inputs(
    reference: Reference, joints: np.ndarray, default: np.ndarray, scales: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The network's inputs are `obs @ selection`, less a row of the second array."""
    count, sizes = len(joints), inputs.sizes(len(joints))
    turn, gyro, first = 2 * count, 2 * count + 6, 2 * count + 9  # in `obs`
    selection = np.zeros((first + 3 * count, len(sizes)))
    selection[turn + np.array([5, 4, 2]), [0, 1, 2]] = 1, -1, 1  # the small angles in the rotation's columns
    selection[gyro + np.arange(3), 3 + np.arange(3)] = 1
    for part, factors in enumerate([1, 1, scales[joints] / CORRECTION]):
        selection[first + part * count + np.arange(count), 6 + part * count + joints] = factors

    sent = np.vstack([default, reference.commands[:-1]])
    on_the_plan = [
        np.zeros((len(sent), 3)),
        reference.qvel[:, reference.robot.root_dofs[3:]],
        reference.qpos[:, reference.joints] - default,
        reference.qvel[:, reference.dofs],
        (sent - default) / CORRECTION,
    ]
    return selection / sizes, np.hstack(on_the_plan) / sizes


def _action_scales(reference: Reference) -> np.ndarray:
    """An action of 1 asks for a quarter of the joint's torque."""
    model = reference.robot.model
    limits = np.array([torque_limit(model, actuator) for actuator in range(model.nu)])
    return np.where(np.isfinite(limits), limits / (4 * model.actuator_gainprm[:, 0]), CORRECTION)


def _metadata(reference: Reference, name: str, joints: np.ndarray, bodies: np.ndarray) -> dict[str, str]:
    model = reference.robot.model
    lists = {
        "joint_names": [model.joint(joint).name for joint in reference.joint_ids[joints]],
        "joint_stiffness": model.actuator_gainprm[joints, 0],
        "joint_damping": 0 - model.actuator_biasprm[joints, 2],
        "default_joint_pos": reference.qpos[0, reference.joints[joints]],
        "action_scale": _action_scales(reference)[joints],
        "observation_names": OBSERVATIONS,
        "observation_history_lengths": [1] * len(OBSERVATIONS),
        "command_names": ["motion"],
        "anchor_body_name": [model.body(reference.anchor).name],
        "body_names": [model.body(body).name for body in reference.robot.bodies[bodies]],
        "run_path": [name],
    }
    return {key: ",".join(map(str, values)) for key, values in lists.items()}
