"""The text of the kernels, which CuPy compiles on the machine that runs them."""

import re
from pathlib import Path

OPTIONS = ("--std=c++17",)
RUN = 8  # the voxels or pixels that a thread owns, as in the .cu files


def sources() -> dict[str, str]:
    """The text of each .cu file, by its name."""
    paths = sorted(Path(__file__).parent.glob("kernels/*.cu"))
    return {path.name: path.read_text("ascii") for path in paths}


def kernel_names(source: str) -> list[str]:
    """The names of the kernels that a .cu file defines."""
    return re.findall(r"__global__ void.*\n(\w+)\(", source)
