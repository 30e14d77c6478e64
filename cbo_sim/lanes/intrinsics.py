"""What plain arithmetic cannot say: looking across lanes or into one, calling C, and the floating-point mode."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from cbo_sim.lanes.vector import LANES, REAL_TYPE, TARGET, VECTOR_TYPE, declare, vector_intrinsic

_INT32, _INT64, _DOUBLE = ir.IntType(32), ir.IntType(64), ir.DoubleType()
_FLUSH_TO_ZERO = 0x8040  # the FTZ and DAZ bits of x86's MXCSR
_IS_X86 = TARGET.triple.startswith("x86_64") and TARGET.cpu != "generic"


def _widened(builder: ir.IRBuilder, real: ir.Value) -> ir.Value:
    return real if real.type == _DOUBLE else builder.fpext(real, _DOUBLE)


@intrinsic
def lane_bits(typing: Any, mask: Any) -> Any:
    """A mask as an integer, with bit k for lane k."""

    def write(context: Any, builder: ir.IRBuilder, call: Any, values: Any) -> ir.Value:
        bits = builder.bitcast(builder.extract_value(values[0], 0), ir.IntType(LANES))
        return builder.zext(bits, _INT64)

    return (types.int64(mask), write) if mask.size == 1 else None


@intrinsic
def any_lane(typing: Any, mask: Any) -> Any:
    def write(context: Any, builder: ir.IRBuilder, call: Any, values: Any) -> ir.Value:
        bits = builder.bitcast(builder.extract_value(values[0], 0), ir.IntType(LANES))
        return builder.icmp_unsigned("!=", bits, bits.type(0))

    return (types.boolean(mask), write) if mask.size == 1 else None


@intrinsic
def lowest_bit(typing: Any, bits: Any) -> Any:
    """The place of the lowest 1 in an integer that is not 0."""

    def write(context: Any, builder: ir.IRBuilder, call: Any, values: Any) -> ir.Value:
        return builder.cttz(values[0], ir.IntType(1)(True))

    return types.int64(types.int64), write


def _reduction(name: str) -> Any:
    @intrinsic
    def reduce(typing: Any, real: Any) -> Any:
        def write(context: Any, builder: ir.IRBuilder, call: Any, values: Any) -> ir.Value:
            function = declare(builder.module, vector_intrinsic(name), REAL_TYPE, [VECTOR_TYPE])
            vector = builder.extract_value(values[0], 0)
            return _widened(builder, builder.call(function, [vector], fastmath=("nnan", "nsz")))

        return types.float64(real), write

    return reduce


# Over all lanes, as a plain float. No lane may be NaN.
least = _reduction("vector.reduce.fmin")
greatest = _reduction("vector.reduce.fmax")


@intrinsic
def export_lane(typing: Any, tensor: Any, lane: Any, doubles: Any, offset: Any) -> Any:
    """Write one lane of a tensor to `doubles[offset:]`."""

    def write(context: Any, builder: ir.IRBuilder, call: Any, values: Any) -> None:
        start = builder.gep(values[2], [values[3]])
        for index in range(tensor.size):
            real = builder.extract_element(builder.extract_value(values[0], index), values[1])
            builder.store(_widened(builder, real), builder.gep(start, [_INT64(index)]))

    return types.void(tensor, types.int64, doubles, types.int64), write


@intrinsic
def as_reals(typing: Any, cells: Any) -> Any:
    """Records that hold only vectors, as plain numbers: lane k of vector i is number `i * LANES + k`."""

    def write(context: Any, builder: ir.IRBuilder, call: Any, values: Any) -> ir.Value:
        return builder.bitcast(values[0], REAL_TYPE.as_pointer())

    return types.CPointer(getattr(types, TARGET.precision))(cells), write


@intrinsic
def address_of(typing: Any, doubles: Any, offset: Any) -> Any:
    def write(context: Any, builder: ir.IRBuilder, call: Any, values: Any) -> ir.Value:
        return builder.ptrtoint(builder.gep(values[0], [values[1]]), _INT64)

    return types.int64(doubles, types.int64), write


def _c_call(result: Any) -> Any:
    @intrinsic
    def call_c(typing: Any, address: Any, arguments: Any) -> Any:
        def write(context: Any, builder: ir.IRBuilder, call: Any, values: Any) -> ir.Value:
            given = cgutils.unpack_tuple(builder, values[1])
            kind = ir.FunctionType(context.get_value_type(result), [value.type for value in given])
            return builder.call(builder.inttoptr(values[0], kind.as_pointer()), given)

        return result(address, arguments), write

    return call_c


# Call the C function at an address with a tuple of integers, addresses and doubles.
call_for_int = _c_call(types.int32)
call_for_double = _c_call(types.float64)


def _mxcsr(builder: ir.IRBuilder, instruction: str, slot: ir.Value) -> None:
    pointer = ir.IntType(8).as_pointer()
    function = declare(builder.module, f"llvm.x86.sse.{instruction}", ir.VoidType(), [pointer])
    builder.call(function, [builder.bitcast(slot, pointer)])


@intrinsic
def flush_denormals(typing: Any) -> Any:
    """Treat denormals as 0, since x86 is slow on them, and return the mode before. Other CPUs do nothing."""

    def write(context: Any, builder: ir.IRBuilder, call: Any, values: Any) -> ir.Value:
        if not _IS_X86:
            return _INT32(0)
        slot = cgutils.alloca_once(builder, _INT32)
        _mxcsr(builder, "stmxcsr", slot)
        before = builder.load(slot)
        builder.store(builder.or_(before, _INT32(_FLUSH_TO_ZERO)), slot)
        _mxcsr(builder, "ldmxcsr", slot)
        return before

    return types.int32(), write


@intrinsic
def restore_mode(typing: Any, mode: Any) -> Any:
    def write(context: Any, builder: ir.IRBuilder, call: Any, values: Any) -> None:
        if _IS_X86:
            _mxcsr(builder, "ldmxcsr", cgutils.alloca_once_value(builder, values[0]))

    return types.void(types.int32), write
