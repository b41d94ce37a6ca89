"""Numba's compiler, less the work that kernels do not need.

By itself Numba optimises every helper and makes machine code of it, and then does both again within each caller. Here
a helper stays as LLVM's text until a kernel links it in. This reaches into Numba, so a release that is newer than the
last one checked compiles in its own way, which is slower and gives the same results.
"""

from types import SimpleNamespace
from typing import Any

import numba
from numba.core import codegen, compiler, compiler_machinery, typed_passes, untyped_passes

_NEWEST_CHECKED = 0, 68
_HAS_NEW_PASSES = numba.version_info.short >= (0, 62)
_NEEDLESS_PASSES = untyped_passes.InlineClosureLikes, typed_passes.NopythonRewrites
"""Kernels have no closures, and no expressions on whole arrays."""


class _Flags(compiler.Flags):
    """Numba compares flags for each candidate of each operator. Its own way takes an eighth of all its time."""

    def values(self) -> dict[str, Any]:
        return _DEFAULT_FLAGS | self._values


_DEFAULT_FLAGS = compiler.Flags().values()


class _KernelLibrary(codegen.JITCodeLibrary):
    def _optimize_functions(self, module: Any) -> None:
        """Numba builds its passes anew for each function, also for the many that a module only declares."""
        module.data_layout = self._codegen._data_layout
        defined = [function for function in module.functions if not function.is_declaration]
        super()._optimize_functions(SimpleNamespace(functions=defined) if _HAS_NEW_PASSES else module)


class _HelperLibrary(_KernelLibrary):
    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalize_dynamic_globals()
        self._finalized = True


@compiler_machinery.register_pass(mutates_CFG=False, analysis_only=False)
class _OfferForLinking(compiler_machinery.LoweringPass):
    """Numba finds a callee by its machine code. A helper has none, so a bare object stands for it."""

    _name = "gpurw_offer_for_linking"

    def __init__(self) -> None:
        super().__init__()

    def run_pass(self, state: Any) -> bool:
        state["cr"] = lowered = state["cr"]._replace(cfunc=object())
        state.targetctx.insert_user_function(lowered.cfunc, lowered.fndesc, [state.library])
        return True


class _KernelCompiler(compiler.CompilerBase):
    library_class = _KernelLibrary

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.state.flags = _Flags(self.state.flags)

    def define_pipelines(self) -> list[Any]:
        state = self.state
        state.library = self.library_class(state.targetctx.codegen(), state.func_id.func_qualname)
        state.library.enable_object_caching()
        pipeline = compiler.DefaultPassBuilder.define_nopython_pipeline(state)
        pipeline.passes = [each for each in pipeline.passes if each[0] not in _NEEDLESS_PASSES]
        if self.library_class is _HelperLibrary:
            state.flags.no_compile = True
            pipeline.add_pass_after(_OfferForLinking, typed_passes.NativeLowering)
        pipeline.finalize()
        return [pipeline]


class _HelperCompiler(_KernelCompiler):
    library_class = _HelperLibrary


_IS_CHECKED = numba.version_info.short <= _NEWEST_CHECKED
KERNEL_OPTIONS: dict[str, Any] = {"pipeline_class": _KernelCompiler} if _IS_CHECKED else {}
HELPER_OPTIONS: dict[str, Any] = {"pipeline_class": _HelperCompiler} if _IS_CHECKED else {}
