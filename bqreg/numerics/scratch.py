"""Cut a kernel's temporary arrays from one flat array.

Allocating an array takes as long as a short loop over it. A kernel that allocates none also counts no
references, and so compiles faster.
"""

import functools
from typing import Any

from numba.core import cgutils, types
from numba.extending import intrinsic
from numba.np.arrayobj import populate_array

from bqreg.numerics.compiler import fingerprint, returns_views


@returns_views
@intrinsic
def carve(typing: Any, room: Any, shape: Any) -> Any:
    """Return an array of this `shape` at the start of `room`, and the rest of `room`."""
    kinds = room.copy(ndim=len(shape)), room

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        whole = context.make_array(room)(context, builder, values[0])
        sizes = cgutils.unpack_tuple(builder, values[1])
        used = functools.reduce(builder.mul, sizes)
        with cgutils.if_unlikely(builder, builder.icmp_signed(">", used, whole.nitems)):
            context.call_conv.return_user_exc(builder, IndexError, ("a kernel's work space is too small",))

        def view(kind: Any, data: Any, sizes: Any) -> Any:
            strides = [
                functools.reduce(builder.mul, sizes[axis + 1 :], whole.itemsize) for axis in range(len(sizes))
            ]
            made = context.make_array(kind)(context, builder)
            return populate_array(made, data, sizes, strides, whole.itemsize, None)._getvalue()

        rest = view(room, builder.gep(whole.data, [used]), [builder.sub(whole.nitems, used)])
        return context.make_tuple(builder, signature.return_type, [view(kinds[0], whole.data, sizes), rest])

    return types.Tuple(kinds)(room, types.UniTuple(types.intp, len(shape))), lower


fingerprint(carve.__wrapped__)
