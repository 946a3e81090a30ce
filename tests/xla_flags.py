"""The XLA flags that make the tests compile faster."""

_FLAGS = (
    "--xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1 "
    "--xla_backend_optimization_level=1 --xla_llvm_disable_expensive_passes=true"
)
# XLA aborts the process on a flag that it does not know, so there is no trying them out.
_KNOWN_TO = "0.10."


def xla_flags(jaxlib_version):
    return _FLAGS if jaxlib_version.startswith(_KNOWN_TO) else ""
