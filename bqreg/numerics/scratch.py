"""Cut a kernel's temporary arrays from one flat array, its workspace.

Allocating an array takes as long as a short loop over it. A kernel that allocates none also counts no
references, and so compiles faster.
"""

import functools
from typing import Any

from numba.core import cgutils, types
from numba.extending import intrinsic
from numba.np.arrayobj import populate_array

from bqreg.numerics.compiler import IS_PLAIN_NUMBA, kernel, returns_views

_DOES_NOT_FIT = "a kernel's workspace is too small, or a size is negative"


def _carve_by_slicing(workspace: Any, shape: Any) -> Any:
    """The version for plain numba, whose views keep their memory alive."""
    used, smallest = 1, 0
    for size in shape:
        used, smallest = used * size, min(smallest, size)
    if smallest < 0 or used > len(workspace):
        raise IndexError(_DOES_NOT_FIT)
    return workspace[:used].reshape(shape), workspace[used:]


def _carve_directly(typing: Any, workspace: Any, shape: Any) -> Any:
    """The version for `translation`, which refuses a kernel whose views could outlive their memory."""
    if workspace.ndim != 1 or workspace.layout != "C":
        raise TypeError("carve needs a flat, contiguous workspace")
    kinds = workspace.copy(ndim=len(shape)), workspace

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        whole = context.make_array(workspace)(context, builder, values[0])
        sizes = cgutils.unpack_tuple(builder, values[1])
        used = functools.reduce(builder.mul, sizes)
        is_negative = builder.icmp_signed("<", functools.reduce(builder.or_, sizes), used.type(0))
        is_too_large = builder.icmp_signed(">", used, whole.nitems)
        with cgutils.if_unlikely(builder, builder.or_(is_negative, is_too_large)):
            context.call_conv.return_user_exc(builder, IndexError, (_DOES_NOT_FIT,))

        def view(kind: Any, data: Any, sizes: Any) -> Any:
            strides = [
                functools.reduce(builder.mul, sizes[axis + 1 :], whole.itemsize) for axis in range(len(sizes))
            ]
            made = context.make_array(kind)(context, builder)
            return populate_array(made, data, sizes, strides, whole.itemsize, None)._getvalue()

        rest = view(workspace, builder.gep(whole.data, [used]), [builder.sub(whole.nitems, used)])
        return context.make_tuple(builder, signature.return_type, [view(kinds[0], whole.data, sizes), rest])

    return types.Tuple(kinds)(workspace, types.UniTuple(types.intp, len(shape))), lower


# In a kernel, `carve(workspace, shape)` gives an array of that shape from the start of the workspace, and the
# rest of the workspace. The workspace must be one of the kernel's arguments, or a part of one.
carve: Any = kernel(_carve_by_slicing) if IS_PLAIN_NUMBA else returns_views(intrinsic(_carve_directly))
