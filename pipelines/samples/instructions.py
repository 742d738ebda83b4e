"""Writing vector instructions for compiled code, where Numba would not vectorise a loop itself.

The compiler maps them to whatever registers the processor has. No index is checked.
"""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

WORD, LANE = ir.IntType(64), ir.IntType(32)


def instruction(result: Any) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Make a function for kernels of one that takes LLVM's builder and the same arguments.

    It gets each contiguous array as a pointer, and each whole number as a word.
    """

    def make(emit: Callable[..., Any]) -> Callable[..., Any]:
        def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            given = zip(cgutils.unpack_tuple(builder, arguments[0]), signature.args[0], strict=True)
            plain = [
                context.make_array(kind)(context, builder, value).data
                if isinstance(kind, types.Array)
                else context.cast(builder, value, kind, types.int64)
                for value, kind in given
            ]
            found = emit(builder, *plain)
            return context.make_tuple(builder, result, found) if isinstance(found, tuple) else found

        def typed(_: Any, *given: Any) -> Any:
            is_flat = all(getattr(kind, "layout", "C") == "C" for kind in given)
            return (result(types.StarArgTuple.from_types(given)), lower) if is_flat else None

        made: Callable[..., Any] = intrinsic(typed)
        return made

    return make


def load(builder: Any, array: Any, at: Any, kind: Any) -> Any:
    return builder.load(builder.bitcast(builder.gep(array, [at]), kind.as_pointer()), align=1)


def store(builder: Any, array: Any, at: Any, value: Any) -> None:
    builder.store(
        value, builder.bitcast(builder.gep(array, [at]), value.type.as_pointer()), align=1
    )


def shuffled(builder: Any, vector: Any, order: list[int]) -> Any:
    """A lane beyond the vector's is zero."""
    return builder.shuffle_vector(vector, vector.type(None), ir.VectorType(LANE, len(order))(order))


def each(builder: Any, word: Any, kind: Any) -> Any:
    """One number in every lane."""
    first = builder.insert_element(kind(None), builder.trunc(word, kind.element), LANE(0))
    return shuffled(builder, first, [0] * kind.count)


def call(builder: Any, name: str, result: Any, *arguments: Any) -> Any:
    """One of LLVM's own functions."""
    kind = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), arguments)
