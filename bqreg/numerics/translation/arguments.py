"""Take a kernel's arguments from Python without counting references to them.

The dispatcher has checked their types, and the call keeps them alive. The layouts that are read here belong
to NumPy's binary interface.
"""

from typing import Any

from llvmlite import ir
from numba.core import cgutils, pythonapi, types

from bqreg.numerics.translation import arrays

_BYTES, _SIZES = cgutils.voidptr_t, cgutils.intp_t.as_pointer()
_ARRAY = ir.LiteralStructType([_BYTES, cgutils.int32_t, _SIZES, _SIZES])  # a PyArrayObject, past its header
_GENERATOR = ("state", "fnptr_next_uint64", "fnptr_next_uint32", "fnptr_next_double")  # a bitgen_t


class Borrowing(pythonapi.PythonAPI):
    """For kernels that return no array, and whose tuples hold nothing that needs cleaning up."""

    def to_native_value(self, typ: Any, obj: Any) -> Any:
        if arrays.is_plain(typ):
            return pythonapi.NativeValue(self._array(typ, obj))
        if isinstance(typ, types.NumPyRandomGeneratorType):
            return pythonapi.NativeValue(self._generator(typ, obj))
        if not isinstance(typ, types.BaseTuple):
            return super().to_native_value(typ, obj)
        members = [self.to_native_value(kind, self.tuple_getitem(obj, i)).value for i, kind in enumerate(typ)]
        return pythonapi.NativeValue(self.context.make_tuple(self.builder, typ, members), self.c_api_error())

    def _array(self, kind: Any, array: Any) -> Any:
        builder, entry = self.builder, self.context.get_data_type(kind.dtype)
        body = builder.gep(builder.bitcast(array, _BYTES), [cgutils.intp_t(object.__basicsize__)])
        data, _, shape, strides = self._read(body, _ARRAY)
        sizes = ir.ArrayType(cgutils.intp_t, kind.ndim)
        return arrays.assemble(
            self.context,
            builder,
            kind,
            data=builder.bitcast(data, entry.as_pointer()),
            shape=self._read(shape, sizes),
            strides=self._read(strides, sizes),
        )

    def _generator(self, kind: Any, generator: Any) -> Any:
        bits = self.object_getattr_string(generator, "bit_generator")
        capsule = self.object_getattr_string(bits, "capsule")
        opener = self._get_function(ir.FunctionType(_BYTES, [self.pyobj, _BYTES]), "PyCapsule_GetPointer")
        address = self.builder.call(
            opener, [capsule, self.context.insert_const_string(self.module, "BitGenerator")]
        )
        self.decref(capsule)
        self.decref(bits)
        made = self.context.make_helper(self.builder, kind)
        source = self.context.make_helper(self.builder, made._datamodel.get_member_fe_type("bit_generator"))
        fields = self._read(address, ir.ArrayType(cgutils.intp_t, len(_GENERATOR)))
        for name, value in zip(_GENERATOR, fields, strict=True):
            setattr(source, name, value)
        made.bit_generator = source._getvalue()
        return made._getvalue()

    def _read(self, address: Any, layout: Any) -> Any:
        whole = self.builder.load(self.builder.bitcast(address, layout.as_pointer()))
        return cgutils.unpack_tuple(self.builder, whole)
