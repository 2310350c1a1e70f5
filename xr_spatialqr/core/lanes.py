"""Four floats in one register. numba vectorises loops only, and the blend's work is not a loop."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, register_model

LANES = 4


class _Lanes(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(name=f"Lanes({dtype})")


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: _Lanes) -> None:
        element = manager.lookup(lanes.dtype).get_value_type()
        super().__init__(manager, lanes, ir.VectorType(element, LANES))


def _address(context: Any, builder: Any, array_type: Any, array: Any, index: Any) -> Any:
    data = context.make_array(array_type)(context, builder, array).data
    vector = context.get_value_type(_Lanes(array_type.dtype))
    return builder.bitcast(builder.gep(data, [index]), vector.as_pointer())


def _times(builder: Any, number: Any, lanes: Any) -> Any:
    first = builder.insert_element(ir.Constant(lanes.type, None), number, ir.IntType(32)(0))
    everywhere = ir.Constant(ir.VectorType(ir.IntType(32), LANES), None)
    return builder.fmul(
        builder.shuffle_vector(first, first, everywhere), lanes, flags=("contract",)
    )


@intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    """Read four numbers from a contiguous array, starting at a flat index."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, array, *arguments), align=4)

    return _Lanes(array.dtype)(array, types.int64), generate


@intrinsic
def store(_: Any, array: Any, index: Any, lanes: Any) -> Any:
    """Write four numbers into a contiguous array, starting at a flat index."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _address(context, builder, array, *arguments[:2]), align=4)
        return context.get_dummy_value()

    return types.none(array, types.int64, lanes), generate


@intrinsic
def times(_: Any, number: Any, lanes: Any) -> Any:
    """Return number × lanes."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _times(builder, *arguments)

    return lanes(lanes.dtype, lanes), generate


@intrinsic
def add_times(_: Any, total: Any, number: Any, lanes: Any) -> Any:
    """Return total + number × lanes."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.fadd(arguments[0], _times(builder, *arguments[1:]), flags=("contract",))

    return lanes(lanes, lanes.dtype, lanes), generate
