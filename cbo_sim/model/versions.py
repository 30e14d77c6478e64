"""The releases of MuJoCo whose physics and memory layouts the kernel is known to share."""

import mujoco

# MuJoCo changes behaviour and layouts only with its first two numbers. Before adding a series, run
# `make test test-features` on it.
KNOWN_SERIES = ("4.2",)


def unknown_release(*others: str) -> str | None:
    """A reason to refuse, if MuJoCo's bindings, its library or one of the other versions is of an unknown series."""
    for version in (mujoco.__version__, mujoco.mj_versionString(), *others):
        if ".".join(version.split(".")[:2]) not in KNOWN_SERIES:
            return (
                f"MuJoCo {version} under it, a release that this backend was not checked with "
                f"(install mujoco and mujoco-mjx {KNOWN_SERIES[-1]})"
            )
    return None
