"""JAX hangs in a process that was forked after it started, because its threads are not copied."""

import os
import sys

_forked = False


def _after_fork() -> None:
    global _forked
    # JAX has no public test of whether it has started. Should this one go, assume that it has.
    started_backends = getattr(sys.modules.get("jax._src.xla_bridge"), "_backends", None)
    _forked = _forked or started_backends != {}


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)


def in_forked_process() -> bool:
    """Whether this process was forked from one in which JAX had started."""
    return _forked


def refuse_in_fork(what: str) -> None:
    if _forked:
        raise RuntimeError(
            f"{what} needs JAX, which hangs in a process that was forked after JAX started. Use spawn to start "
            "workers, as in multiprocessing.get_context('spawn').Pool()."
        )
