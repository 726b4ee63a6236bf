"""Numba's compiler, without the work that kernels do not need.

Numba treats each function as a finished product: it optimises it and turns it into machine code,
even if the function is only ever inlined, and it does all that again in each caller.
Here a routine stays unoptimised LLVM code, and is optimised once, within the kernel that calls it.

The classes below only override steps of Numba's own, and apply to qcm's functions alone. Whatever
else the process compiles goes through Numba's usual compiler.
"""

import gc
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from types import CodeType
from typing import Any

from llvmlite.binding import ModuleRef
from numba import types
from numba.core import ir, typing
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler, CompileResult, StateDict
from numba.core.compiler_machinery import LoweringPass, PassManager, register_pass
from numba.core.registry import CPUDispatcher
from numba.core.typed_passes import IRLegalization, NopythonRewrites
from numba.core.untyped_passes import InlineClosureLikes
from numba.extending import models, register_model

Arguments = tuple[types.Type, ...]


class _RememberingFunction(types.Function):
    """The type of an operator or a built-in function, which resolves each call only once.

    For every `a + b`, in every round of type inference, Numba tries all the meanings of `+` that it
    knows, such as those for strings and lists.
    """

    def __init__(self, templates: tuple[type, ...]) -> None:
        super().__init__(templates)
        self._resolved: dict[Arguments, typing.Signature] = {}

    def get_call_type(
        self, context: typing.Context, args: Arguments, kws: dict[str, types.Type]
    ) -> typing.Signature:
        if kws:
            return super().get_call_type(context, args, kws)
        if (key := tuple(args)) not in self._resolved:
            self._resolved[key] = super().get_call_type(context, args, kws)
        return self._resolved[key]


register_model(_RememberingFunction)(models.OpaqueModel)


@cache
def _remembering(function: types.Function) -> types.Function:
    is_builtin = getattr(function.typing_key, "__module__", "") in ("_operator", "builtins")
    return _RememberingFunction(function.templates) if is_builtin else function


class _TypingContext(typing.Context):
    """A view of Numba's own typing context, which differs in its types for built-in functions."""

    def __init__(self, shared: typing.Context) -> None:
        self.__dict__ = shared.__dict__

    def _lookup_global(self, value: object) -> types.Type | None:
        found = super()._lookup_global(value)
        return _remembering(found) if type(found) is types.Function else found


_typing_context = cache(_TypingContext)


@register_pass(mutates_CFG=False, analysis_only=False)
class _DropIdleDeletions(LoweringPass):
    """Numba clears each variable after its last use. Only one that owns an array needs that."""

    _name = "qcm_drop_idle_deletions"

    def __init__(self) -> None:
        super().__init__()

    def run_pass(self, state: StateDict) -> bool:
        def is_idle(statement: ir.Stmt) -> bool:
            if not isinstance(statement, ir.Del):
                return False
            model = state.targetctx.data_model_manager[state.typemap[statement.value]]
            return not (state.flags.nrt and model.contains_nrt_meminfo())

        for block in state.func_ir.blocks.values():
            block.body = [statement for statement in block.body if not is_idle(statement)]
        return True


class _Compiler(Compiler):
    """What kernels and routines share."""

    def __init__(self, shared: typing.Context, *arguments: Any) -> None:
        super().__init__(shared, *arguments)
        self.state.typingctx = _typing_context(shared)
        self.state.targetctx = self.state.targetctx.subtarget(typing_context=self.state.typingctx)

    def define_pipelines(self) -> list[PassManager]:
        (pipeline,) = super().define_pipelines()
        needless = []
        if not any(isinstance(item, CodeType) for item in self.state.func_id.code.co_consts):
            needless.append(InlineClosureLikes)  # The function defines no other.
        if not self.state.flags.nrt:
            needless.append(NopythonRewrites)  # This fuses expressions that allocate arrays.
        pipeline.passes = [each for each in pipeline.passes if each[0] not in needless]
        pipeline.add_pass_after(_DropIdleDeletions, IRLegalization)
        pipeline.finalize()
        return [pipeline]


class _KernelLibrary(JITCodeLibrary):
    """LLVM code that is optimised once, after its routines have been linked in."""

    def _optimize_functions(self, module: ModuleRef) -> None:
        pass


class _RoutineLibrary(_KernelLibrary):
    """LLVM code that is linked into its callers, and is neither optimised nor run by itself."""

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


@contextmanager
def _collecting_afterwards() -> Iterator[None]:
    """Put off garbage collection, which would go through the compiler's objects again and again.

    The switch is one for the whole process, so only the main thread touches it.
    """
    is_paused = gc.isenabled() and threading.current_thread() is threading.main_thread()
    if is_paused:
        gc.disable()
    try:
        yield
    finally:
        if is_paused:
            gc.enable()


class KernelCompiler(_Compiler):
    """Compiles a function that Python calls."""

    def compile_extra(self, function: Callable[..., Any]) -> CompileResult:
        self.state.library = _KernelLibrary(self.state.targetctx.codegen(), function.__qualname__)
        self.state.library.enable_object_caching()
        with _collecting_afterwards():
            return super().compile_extra(function)


class _RoutineCompiler(_Compiler):
    def compile_extra(self, function: Callable[..., Any]) -> CompileResult:
        context = self.state.targetctx
        self.state.library = _RoutineLibrary(context.codegen(), function.__qualname__)
        self.state.flags.no_compile = True
        # Callers look a function up by its entry point. Without machine code, any object will do.
        compiled = super().compile_extra(function)._replace(entry_point=object())
        context.insert_user_function(compiled.entry_point, compiled.fndesc, [compiled.library])
        return compiled


class Routine(CPUDispatcher):
    """A function that only compiled code can call."""

    def __init__(self, function: Callable[..., Any], options: dict[str, Any]) -> None:
        super().__init__(function, targetoptions=options, pipeline_class=_RoutineCompiler)

    def get_call_template(self, args: Arguments, kws: dict[str, types.Type]) -> tuple[Any, ...]:
        """Numba would compile `f(0)` and `f(1)` separately. Inlining folds constants anyway."""
        return super().get_call_template(tuple(map(types.unliteral, args)), kws)

    def add_overload(self, compiled: CompileResult) -> None:
        self.overloads[tuple(compiled.signature.args)] = compiled
