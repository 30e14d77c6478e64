"""Checkpoints. Never regenerate the files in `stored/`."""

import json
import zipfile
from pathlib import Path

import numpy as np
import pytest

import cbo_opt
from cbo_opt.checkpoints import storage

ZERO = np.zeros(2)


def sphere(x):
    return ((x - 1) ** 2).reshape(len(x), -1).sum(axis=1)


def test_wrapped_runs_resume_bit_for_bit_from_any_iteration():
    def make():
        stages = [{"knots": 2, "starts": 3, "scatter": 1}, {"sigma": 0.3, "rebound": 0.5}]
        return cbo_opt.make(
            "mppi-annealed", np.zeros((4, 1)), 1, population=8, max_evals=1000, stages=stages, **more
        )

    for more in ({}, {"restarts": 3}):  # noqa: B007
        whole, optimizer = cbo_opt.run(make(), sphere), make()
        for iterations in (7, 20, 21, 50):
            cbo_opt.run(optimizer, sphere, max_iterations=iterations)
            optimizer.save("run.npz")
            optimizer = cbo_opt.load("run.npz")
        np.testing.assert_array_equal(
            cbo_opt.run(optimizer, sphere).history["mean_cost"], whole.history["mean_cost"]
        )


def test_bad_checkpoints_are_refused_by_name(tmp_path):
    cbo_opt.make("cbo", ZERO, 1).save("good.npz")
    (tmp_path / "short.npz").write_bytes((tmp_path / "good.npz").read_bytes()[:900])
    np.savez("pickled.npz", document=np.array([print], object))
    np.savez("newer.npz", document=np.frombuffer(json.dumps({"format": 3}).encode(), np.uint8))
    for name, message in (("short", "damaged"), ("pickled", "damaged"), ("newer", "format 3")):
        with pytest.raises(ValueError, match=f"{name}.npz.*{message}"):
            cbo_opt.load(f"{name}.npz")
    with pytest.raises(ValueError, match="Schedule"):
        cbo_opt.make("cbo", ZERO, 1, sigma=lambda iteration: 0.5).save("good.npz")
    assert cbo_opt.load("good.npz").method == "cbo"


@pytest.mark.parametrize(
    ("key", "value", "message"),
    [
        ("history", np.zeros(3), "history is not a table"),
        ("shifted", {"x0": ZERO, "sigma0": ZERO + 1, "seed": 0, "points": np.zeros((8, 3))}, "shifted"),
        (
            "shifted",
            {"x0": np.zeros(3), "sigma0": ZERO + 1, "seed": 0, "points": np.zeros((8, 2))},
            "shifted",
        ),
        ("progress", {}, "best_x"),
    ],
)
def test_a_misshapen_entry_is_named(key, value, message):
    cbo_opt.make("cem", ZERO, 1, population=8).save("run.npz")
    storage.write("run.npz", storage.read("run.npz") | {key: value})
    with pytest.raises(ValueError, match=f"run.npz is damaged.*{message}"):
        cbo_opt.load("run.npz")


def test_a_float32_checkpoint_of_format_1_goes_on_as_it_did_then():
    optimizer = cbo_opt.load(Path(__file__).parent / "stored" / "format-1" / "float32.npz")
    result = cbo_opt.run(optimizer, sphere, max_iterations=5, constraints=lambda x: x[:, 0] - 0.5)
    assert result.x.dtype == np.float32
    np.testing.assert_allclose(
        result.history["mean_cost"][-2:], [0.96999398, 1.10101593], rtol=1e-3
    )  # from release 0.1.0


def as_document(tree):
    return np.frombuffer(json.dumps(tree).encode(), np.uint8)


def test_oversized_checkpoints_are_refused_before_they_are_read():
    with open("large.npz", "wb") as file:
        file.truncate(2**30 + 1)
    pointer = as_document({"format": 1, "x": {"$array": "x"}})
    np.savez_compressed("bomb.npz", document=pointer, x=np.zeros(5_000_000))
    np.savez("wordy.npz", document=np.zeros(9_000_000, np.uint8))
    np.savez("deep.npz", document=np.frombuffer(b"[" * 100_000, np.uint8))
    np.savez("lying.npz", document=pointer)
    with zipfile.ZipFile("lying.npz", "a") as archive, archive.open("x.npy", "w") as member:
        np.lib.format.write_array_header_1_0(
            member, {"descr": "<f8", "fortran_order": False, "shape": (10**12,)}
        )
    with zipfile.ZipFile("crowded.npz", "w") as archive:
        for index in range(150):
            archive.writestr(f"{index:060000}", "")
    for name, arguments in {
        "populous": {"method": "cem", "population": 10**9},
        "foreign": {"method": "pycma"},
    }.items():
        np.savez(
            name,
            document=as_document(
                {"format": 1, "arguments": arguments | {"x0": [0], "sigma0": 1}, "settings": {}}
            ),
        )
    messages = {
        "large": "limit is 1,073,741,824",
        "bomb": "unpacked size",
        "wordy": "Its document",
        "deep": "damaged",
        "lying": "shorter than its shape",
        "crowded": "list of members",
        "populous": "population is",
        "foreign": "writes no",
    }
    for name, message in messages.items():
        with pytest.raises(ValueError, match=f"{name}.npz.*{message}"):
            cbo_opt.load(f"{name}.npz")
