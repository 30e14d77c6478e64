"""Puts object code into this process, as a function that runs without Python's lock."""

import ctypes
from typing import Any

from cbo_sim.lanes.target import Target

ENTRY_SYMBOL = "cbo_sim_kernel"


def target_machine(target: Target) -> Any:
    from llvmlite import binding

    binding.initialize_all_targets()
    binding.initialize_all_asmprinters()
    return binding.Target.from_triple(target.triple).create_target_machine(
        cpu=target.cpu,
        features=target.features,
        opt=2,
        reloc="static" if target.triple.startswith("x86") else "default",
        codemodel="jitdefault",
        jit=True,
    )


class Kernel:
    """One of the entries of some code. It is called with the addresses of its two records."""

    def __init__(self, code: bytes, target: Target, entry: int = 0) -> None:
        from llvmlite import binding

        self.target = target
        empty = binding.parse_assembly("", binding.create_context())
        self._engine = binding.create_mcjit_compiler(empty, target_machine(target))
        self._engine.add_object_file(binding.ObjectFileRef.from_data(code))
        self._engine.finalize_object()
        # numba's calling convention starts with two pointers: for the result, and for an exception.
        prototype = ctypes.CFUNCTYPE(ctypes.c_int, *[ctypes.c_void_p] * 4)
        self._function = prototype(self._engine.get_function_address(f"{ENTRY_SYMBOL}{entry}"))
        self._unused = ctypes.create_string_buffer(16)

    def __call__(self, first: int, second: int) -> None:
        self._function(self._unused, self._unused, first, second)
