"""Compiles a kernel to object code: `python -m cbo_sim.lanes.build MODULE:FUNCTION[,...] FILE`.

It runs as a process of its own, because the target is a constant of the stages' code. numba only turns that code
into LLVM's. LLVM then optimizes it once, as a whole, which is quicker than numba's function by function.
"""

import gc
import pkgutil
import sys
import typing
from pathlib import Path
from typing import Any

from llvmlite import binding
from numba.core import codegen

from cbo_sim.lanes.loader import ENTRY_SYMBOL, target_machine
from cbo_sim.lanes.pointers import RecordType
from cbo_sim.lanes.vector import TARGET


def _module(entry: Any, symbol: str) -> Any:
    """`entry` is a stage that takes two records, and returns nothing."""
    hints = typing.get_type_hints(entry.py_func)
    arguments = tuple(RecordType(record) for name, record in hints.items() if name != "return")
    entry.compile(arguments)
    module = binding.parse_assembly(entry.inspect_llvm(arguments))
    entry_name = entry.overloads[arguments].fndesc.mangled_name
    for function in module.functions:
        if function.name == entry_name:
            function.name = symbol
        elif not function.is_declaration:
            function.linkage = "internal"
            if not any(b"alwaysinline" in attribute for attribute in function.attributes):
                function.add_function_attribute("noinline")
    for variable in module.global_variables:
        if not variable.is_declaration:
            variable.linkage = "internal"
    return module


def object_code(entries: list[Any]) -> bytes:
    module, *others = (_module(entry, f"{ENTRY_SYMBOL}{index}") for index, entry in enumerate(entries))
    for other in others:
        module.link_in(other)
    machine = target_machine(TARGET)
    module.triple, module.data_layout = TARGET.triple, str(machine.target_data)
    options = binding.create_pipeline_tuning_options(speed_level=2)
    options.loop_vectorization = options.slp_vectorization = options.loop_unrolling = False
    builder = binding.create_pass_builder(machine, options)
    builder.getModulePassManager().run(module, builder)
    return machine.emit_object(module)


def _skip_numbas_machine_code() -> None:
    """numba would also make machine code of every function, which never runs, and takes a third of the time.

    These names are numba's private ones. Should they go, compiling only gets slower.
    """
    codegen.JITCodeLibrary._finalize_specific = lambda library: None
    codegen.JITCPUCodegen.set_env = lambda generator, name, environment: None
    codegen.JITCodeLibrary.get_pointer_to_function = lambda library, name: library._ensure_finalized() or 1


def main(entries: str, file: str) -> None:
    gc.disable()  # this process is short, and nearly all of its objects last
    _skip_numbas_machine_code()
    Path(file).write_bytes(object_code([pkgutil.resolve_name(entry) for entry in entries.split(",")]))


if __name__ == "__main__":
    main(*sys.argv[1:])
