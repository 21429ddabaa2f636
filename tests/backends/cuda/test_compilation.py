"""NVIDIA's own compiler, which needs no GPU."""

import re

import pytest

from gbc_cli.backends.cuda.sources import RUN, kernel_names, sources
from scripts.cuda_kernels import ARCHITECTURES, compile_cubin, usage

pytestmark = pytest.mark.usefixtures("cuda_libraries")


@pytest.mark.parametrize("architecture", ARCHITECTURES)
@pytest.mark.parametrize("file", sources())
def test_every_kernel_stays_in_registers(file, architecture):
    source = sources()[file]
    cubin, log = compile_cubin(source, architecture)
    assert cubin.startswith(b"\x7fELF")
    assert "kernels.cu(" not in log, "a warning"
    assert sorted(usage(log)) == sorted(kernel_names(source))
    assert len(usage(log)) == source.count("__global__")
    for used in usage(log).values():
        assert (used.spilled_bytes, used.stack_bytes) == (0, 0)
        assert used.registers <= 128  # so that two blocks fit on a multiprocessor
    assert set(re.findall(r"int RUN = (\d+)", source)) <= {str(RUN)}


def test_a_spill_would_be_seen():
    source = sources()["backproject.cu"].replace("RUN = 8", "RUN = 32")
    _, log = compile_cubin(source.replace("(BLOCK_THREADS)", "(1024, 2)"), 80)
    assert usage(log)["backproject_upright"].spilled_bytes > 0
