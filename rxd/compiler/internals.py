"""All that rxd uses of numba's private API, and the slower path for a numba that lacks it.

Tested with numba 0.60 and 0.68. The private API buys three things:
- Kernels count no references, which would cost more than a short FFT.
- A kernel that another calls is only translated. It is optimised and made into machine code once, as a part
  of its caller, where numba would do that at every level. This saves a quarter of the first start.
- Machine code is loaded without importing the whole compiler, which takes 0.4 s and 40 MB.

Without it the kernels give the same results, but compile, load and run more slowly.
"""

import contextlib
import inspect
from collections.abc import Callable
from functools import cache
from typing import Any

import numba
from numba.extending import intrinsic

try:
    from numba.core import compiler
    from numba.core.caching import FunctionCache
    from numba.core.codegen import JITCodeLibrary
    from numba.core.cpu import CPUTargetOptions
    from numba.core.registry import CPUDispatcher, cpu_target
except ImportError:
    AVAILABLE = False
else:
    AVAILABLE = all(
        hasattr(owner, name)
        for owner, name in (
            (FunctionCache, "_load_overload"),
            (CPUTargetOptions, "_nrt"),
            (CPUDispatcher, "_numba_type_"),
            (JITCodeLibrary, "_optimize_functions"),
            (JITCodeLibrary, "_optimize_final_module"),
            (JITCodeLibrary, "_finalize_final_module"),
        )
    )

if AVAILABLE:

    class _QuickCache(FunctionCache):  # type: ignore[misc]
        def load_overload(self, sig: Any, target_context: Any) -> Any:
            try:
                return self._load_overload(sig, target_context)
            except Exception:  # The file is damaged, so the kernel is compiled afresh.
                with contextlib.suppress(OSError):
                    self.flush()
                return None

        def save_overload(self, sig: Any, data: Any) -> None:
            with contextlib.suppress(OSError):  # A full disk only makes the next start slow.
                super().save_overload(sig, data)

    class _Library(JITCodeLibrary):  # type: ignore[misc]
        """Leaves out the round of optimisation before linking, which the one after it repeats."""

        def _optimize_functions(self, module: Any) -> None:
            module.data_layout = self._codegen._data_layout

    class _KernelLibrary(_Library):
        """Keeps the entry for Python from getting a second copy of the kernel, or much optimisation."""

        def add_ir_module(self, module: Any) -> None:
            for function in module.functions:
                if not (function.is_declaration or function.linkage):
                    function.attributes.add("noinline")
                    if "cpython" in function.name:
                        function.attributes.add("optnone")
            super().add_ir_module(module)

    class _PartLibrary(_Library):
        """Holds LLVM code for callers to link in."""

        def _optimize_final_module(self) -> None:
            pass

        def _finalize_final_module(self) -> None:
            self._finalized = True

    class _KernelCompiler(compiler.Compiler):  # type: ignore[misc]
        def define_pipelines(self) -> Any:
            self.state.library = _KernelLibrary(
                self.state.targetctx.codegen(), self.state.func_id.func_qualname
            )
            self.state.library.enable_object_caching()
            return super().define_pipelines()

    class _Kernel(CPUDispatcher):  # type: ignore[misc]
        """Python calls it as usual, while another kernel sees its part."""

        @property
        def _numba_type_(self) -> Any:
            cpu_target.typing_context.refresh()
            return cpu_target.typing_context.resolve_value_type(self.part)


def _part(function: Callable[..., Any], options: dict[str, Any]) -> Any:
    """An intrinsic that translates `function` for each set of argument types, and calls it."""

    @cache
    def translate(*arguments: Any) -> Any:
        flags, context = compiler.Flags(), cpu_target.target_context
        cpu_target.options.parse_as_flags(flags, options | {"nopython": True, "_nrt": False})
        flags.no_compile = flags.no_cpython_wrapper = True
        library = _PartLibrary(context.codegen(), function.__qualname__)
        return compiler.compile_extra(
            cpu_target.typing_context, context, function, arguments, None, flags, {}, library
        )

    def define(_typing: Any, *arguments: Any) -> Any:
        part = translate(*map(numba.types.unliteral, arguments))

        def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            context.add_linking_libs([part.library])
            return context.call_internal(builder, part.fndesc, signature, values)

        return part.signature, emit

    typing = inspect.Parameter("_typing", inspect.Parameter.POSITIONAL_OR_KEYWORD)
    define.__signature__ = inspect.Signature([typing, *inspect.signature(function).parameters.values()])  # type: ignore[attr-defined]
    define.__name__ = function.__name__
    return intrinsic(define)


def compile_lazily(function: Callable[..., Any], *, cached: bool, **options: Any) -> Any:
    """Like `numba.njit(cache=cached, **options)`."""
    if not AVAILABLE:
        return numba.njit(cache=cached, **options)(function)
    compiled = numba.njit(_nrt=False, pipeline_class=_KernelCompiler, **options)(function)
    compiled.__class__, compiled.part = _Kernel, _part(function, options)
    if cached:
        compiled._cache = _QuickCache(function)
    return compiled
