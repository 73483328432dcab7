"""Compile a kernel together with the kernels that it calls, as one program.

Left to itself, numba optimises each kernel and makes its machine code, and then does both again inside every
caller. Here a callee is only translated, and the outermost kernel is optimised once. That is far quicker.
"""

import copy
import functools
import gc
from collections.abc import Callable
from typing import Any

from llvmlite import binding
from numba.core import codegen, compiler, registry, typed_passes, types
from numba.core.compiler_machinery import register_pass
from numba.extending import lower_builtin, type_callable

from bqreg.numerics.translation.lowering import Lean

_SPEED_LEVEL = 2
_CALLED_FROM_OUTSIDE = ("_ZN7cpython", "NRT_")  # how the names of such functions begin
# Unrolling doubles the speed of some short kernels. A sampler gains little, and compiles a fifth slower.
_MOST_UNROLLED = 10  # functions in a program
# Kernels have no `with` blocks, inner functions or loops over literals, for which these would search.
_IDLE_PASSES = (
    "WithLifting",
    "InlineClosureLikes",
    "MakeFunctionToJitFunction",
    "InlineInlinables",
    "FindLiterallyCalls",
    "LiteralUnroll",
    "InlineOverloads",
    "NopythonRewrites",
)


class _Part(codegen.JITCodeLibrary):
    """Code that is neither optimised nor run until a program takes it in."""

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def finalize(self) -> None:
        self._finalized = True


def _with_callees(libraries: list[Any]) -> list[Any]:
    """These libraries and all that they call, each once."""
    found = []
    for library in dict.fromkeys(libraries):
        found.append(library)
        if isinstance(library, _Part):
            found += _with_callees(library._linking_libraries)
    return list(dict.fromkeys(found))


class _Program(codegen.JITCodeLibrary):
    """An outermost kernel, with private copies of its callees."""

    _optimize_functions = _Part._optimize_functions
    _linking_libraries: list[Any]

    def finalize(self) -> None:
        self._linking_libraries = _with_callees(self._linking_libraries)
        super().finalize()

    def _optimize_final_module(self) -> None:
        # A shared callee would run whichever copy was loaded first. The copies round differently, and one
        # seed would give two sets of draws.
        for function in self._final_module.functions:
            if not (function.is_declaration or function.name.startswith(_CALLED_FROM_OUTSIDE)):
                function.linkage = "internal"
        tuning = binding.create_pipeline_tuning_options(speed_level=_SPEED_LEVEL)
        size = sum(not function.is_declaration for function in self._final_module.functions)
        tuning.loop_vectorization, tuning.slp_vectorization = True, False
        tuning.loop_unrolling = size <= _MOST_UNROLLED
        # Reference counts stop a loop from vectorising, so a first round inlines and prunes them.
        pruning, builder = self._codegen._module_pass_manager(loop_vectorize=False, opt=0, cost="cheap")
        pruning.run(self._final_module, builder)
        builder = binding.create_pass_builder(self._codegen._tm, tuning)
        passes = builder.getModulePassManager()
        passes.add_refprune_pass()
        passes.run(self._final_module, builder)


@register_pass(mutates_CFG=True, analysis_only=False)
class _Lowering(typed_passes.NativeLowering):
    _name = "bqreg_lowering"
    lowering_class = Lean


@functools.cache
def _remembering(typing: Any) -> Any:
    """The same typing context, which works out each call's signature only once."""
    remembering = copy.copy(typing)

    @functools.cache
    def known(function: Any, arguments: Any) -> Any:
        return typing.resolve_function_type(function, arguments, {})

    def resolve(function: Any, arguments: Any, keywords: Any) -> Any:
        # An operation that goes by its name may be given a slice, which has no hash.
        if keywords or isinstance(function, str):
            return typing.resolve_function_type(function, arguments, keywords)
        return known(function, tuple(arguments))

    remembering.resolve_function_type = resolve
    return remembering


class _Pipeline(compiler.Compiler):
    def __init__(self, typing: Any, *others: Any) -> None:
        super().__init__(_remembering(typing), *others)

    def define_pipelines(self) -> Any:
        (manager,) = super().define_pipelines()
        manager.passes = [
            (_Lowering if step is typed_passes.NativeLowering else step, name)
            for step, name in manager.passes
            if step.__name__ not in _IDLE_PASSES
        ]
        manager.finalize()
        return [manager]


class WholeProgram(_Pipeline):
    """The pipeline of a kernel that Python calls."""

    def compile_extra(self, func: Callable[..., Any]) -> Any:
        self.state.library = _Program(self.state.targetctx.codegen(), func.__name__)
        self.state.library.enable_object_caching()
        # Compiling makes millions of objects that live until it ends, which the collector would keep
        # visiting.
        was_collecting = gc.isenabled()
        gc.disable()
        try:
            return super().compile_extra(func)
        finally:
            if not gc.get_freeze_count():
                # This files them with the oldest objects, which are seldom visited.
                gc.freeze()
                gc.unfreeze()
            if was_collecting:
                gc.enable()


def link_into_callers(
    handle: Callable[..., Any], function: Callable[..., Any], options: dict[str, Any]
) -> None:
    """Make a call of `handle` inside a kernel stand for `function`, translated under numba's `options`."""

    @functools.cache
    def translated(arguments: tuple[Any, ...]) -> Any:
        target, flags = registry.cpu_target, compiler.Flags()
        target.options.parse_as_flags(flags, options | {"nopython": True, "no_cpython_wrapper": True})
        flags.no_compile = True
        contexts = target.typing_context, target.target_context
        library = _Part(target.target_context.codegen(), function.__name__)
        return compiler.compile_extra(*contexts, function, arguments, None, flags, {}, library, _Pipeline)

    @functools.wraps(function)
    def signature_for(*arguments: Any) -> Any:
        return translated(tuple(map(types.unliteral, arguments))).signature

    def call(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        callee = translated(signature.args)
        context.add_linking_libs([callee.library])
        return context.call_internal(builder, callee.fndesc, signature, values)

    type_callable(handle)(lambda context: signature_for)
    lower_builtin(handle, types.VarArg(types.Any))(call)
