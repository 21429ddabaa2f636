"""The vectors that the kernels are compiled for.

They are the widest that the processor has. GBC_VECTOR_LANES chooses another width, so that every
width can be tested on any processor: LLVM splits a vector that is too wide, at a cost in speed.
"""

import os

from numba.core.registry import cpu_target

from gbc_cli.errors import InputError

# For each width that has them, the instructions that permute a vector: LLVM's name, and the usual.
_PERMUTING = {16: ("+avx512f", "AVX-512"), 8: ("+avx2", "AVX2")}


def _choose_vectors() -> tuple[int, str]:
    features = cpu_target.target_context.codegen().magic_tuple()[2].split(",")
    offered = {lanes: name for lanes, (feature, name) in _PERMUTING.items() if feature in features}
    chosen = os.environ.get("GBC_VECTOR_LANES") or str(max(offered, default=4))
    if chosen not in ("4", "8", "16"):
        raise InputError(f"GBC_VECTOR_LANES is {chosen!r}; set it to 4, 8 or 16, or unset it")
    return int(chosen), offered.get(int(chosen), "")


# The floats in a vector, and the x86 instructions in use, or "" if the code is portable.
LANES, INSTRUCTIONS = _choose_vectors()
