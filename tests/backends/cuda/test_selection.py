"""Choosing a device, what is said when there is none, and `gbc doctor`."""

import logging
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from gbc_cli.backends import selfcheck
from gbc_cli.backends.cuda import devices, trust
from gbc_cli.backends.select import select_backend, select_backends
from gbc_cli.cli.app import main
from gbc_cli.config.reconstruction import Compute
from gbc_cli.errors import GbcError, InputError, OutOfDeviceMemory
from gbc_cli.jobs.memory import SLICES_PER_COPY, download_slices
from tests.backends.cases import preparation_for, prepared

AUTO, CUDA = Compute(device="auto"), Compute(device="cuda")


@pytest.fixture
def unchecked(gpu, monkeypatch, tmp_path):
    monkeypatch.setattr(trust, "cache_folder", lambda name: tmp_path)


@pytest.fixture
def checks(unchecked, monkeypatch):
    """The names of the back ends checked. GPU 1 fails."""
    names = []

    def check(backend):
        names.append(backend.name[:5])
        if names[-1] == "GPU 1":
            raise GbcError("GPU 1 gives wrong results")
        return 0.0

    monkeypatch.setattr(selfcheck, "check", check)
    return names


def assert_goes_without(caplog, reason, level=logging.INFO):
    with caplog.at_level(logging.INFO):
        assert select_backend(AUTO).name.startswith("CPU")
    [record] = caplog.records
    assert reason in record.message and "\n" not in record.message and record.levelno == level
    with pytest.raises(InputError, match=f"compute.device is cuda, but .*{reason}"):
        select_backends(CUDA)


def raiser(error):
    def fail(*args, **kwargs):
        raise error

    return fail


def test_without_a_driver(monkeypatch, caplog):
    monkeypatch.setattr(devices, "has_driver", lambda: False)
    assert_goes_without(caplog, "no NVIDIA driver")


def test_without_a_driver_cupy_is_not_imported():
    script = """if True:
        import sys
        from gbc_cli.backends import select
        from gbc_cli.backends.cuda import devices
        devices.has_driver, select._open_host = lambda: False, print
        select.select_backend(select.Compute())
        sys.exit("cupy" in sys.modules)
    """
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0


def test_without_cupy(monkeypatch, caplog):
    monkeypatch.setattr(devices, "has_driver", lambda: True)
    monkeypatch.setitem(sys.modules, "cupy", None)
    assert_goes_without(caplog, "cuda12 or cuda13 extra")


@pytest.mark.parametrize(
    ("status", "reason"), [(35, "driver is too old"), (100, "shows no GPU"), (999, "not start")]
)
def test_with_a_driver_that_refuses(gpu, monkeypatch, caplog, status, reason):
    runtime = sys.modules["cupy"].cuda.runtime
    monkeypatch.setattr(runtime, "getDeviceCount", raiser(runtime.CUDARuntimeError(status)))
    assert_goes_without(caplog, reason)


def test_without_the_compiler(unchecked, monkeypatch, caplog):
    monkeypatch.setattr("cupy.RawModule", raiser(OSError("libnvrtc.so.12:\nnot found")))
    assert_goes_without(caplog, "libnvrtc.so.12: not found", logging.WARNING)


def test_a_gpu_that_is_too_old_for_the_compiler(machine, unchecked, monkeypatch, caplog):
    monkeypatch.setattr("cupy.cuda.nvrtc.getVersion", lambda: (13, 0))
    assert_goes_without(caplog, "starts at sm_75; install the cuda12 extra", logging.WARNING)


def test_a_cufft_that_lacks_a_library(unchecked, monkeypatch, caplog):
    monkeypatch.setattr("gbc_cli.backends.cuda.transforms.rfft", raiser(KeyError(19)))
    assert_goes_without(caplog, "reinstall the cuda12 or cuda13 extra", logging.WARNING)


def test_a_wrong_gpu_is_never_used_in_silence(unchecked, edit_kernels, caplog):
    edit_kernels("backproject.cu", "taps(column, columns)", "taps(column + 0.5f, columns)")
    assert_goes_without(caplog, "gives wrong results", logging.WARNING)


def test_a_pass_is_remembered_until_the_driver_changes(checks, monkeypatch):
    assert [select_backend(AUTO).name[:5] for _ in range(2)] == ["GPU 0"] * 2
    assert checks == ["GPU 0"]
    monkeypatch.setattr("cupy.cuda.runtime.driverGetVersion", lambda: 99000)
    select_backend(AUTO)
    assert checks == ["GPU 0"] * 2


def test_several_gpus_of_which_one_is_wrong(machine, checks, caplog):
    machine.GPUS += [machine.Gpu(), machine.Gpu()]
    assert select_backend(CUDA, 5).name[:5] == "GPU 2" and checks == ["GPU 2"]
    assert [backend.name[:5] for backend in select_backends(CUDA)] == ["GPU 0", "GPU 2"]
    assert caplog.messages == ["doing without a GPU: GPU 1 gives wrong results"]
    assert select_backend(CUDA, 1).name[:5] == "GPU 2"


def test_a_second_gpu_can_be_driven_from_another_thread(machine, new_backend):
    machine.GPUS.append(machine.Gpu())
    with ThreadPoolExecutor(1) as thread:
        assert thread.submit(selfcheck.check, new_backend(1)).result() < 1e-4
    assert not machine.GPUS[0].has_context  # which would take memory from whoever uses it


def test_the_self_check_launches_every_kernel(machine, new_backend):
    backend = new_backend()
    selfcheck.check(backend)
    assert set(machine.GPUS[0].launches) == set(backend._kernels._functions)


def test_an_upload_does_not_wait_for_the_last_batchs_kernels(machine, new_backend):
    backend = new_backend()
    detector, preparation, views = preparation_for(np.random.default_rng(0), (9, 13))
    frames = np.zeros((12, *views.shape), np.float32)
    prepared(backend, frames, detector, preparation)
    images, stream = backend.allocate_images(12, detector), machine.get_current_stream()
    for _ in range(4):
        images *= 2
        last_batch = stream.record()
        backend.prepare(frames, np.arange(12), preparation, images)
        backend.upload(np.arange(12))
        assert not last_batch.done


def test_downloads_in_series_take_turns_in_two_pinned_buffers(machine, new_backend):
    backend, values = new_backend(), np.random.default_rng(0).random((100, 5, 6), np.float32)
    parts, written = download_slices(backend, backend.upload(values)), []
    held = next(parts)[:]
    for part in parts:
        written.append(held.copy())
        held = part[:]
    np.testing.assert_array_equal(np.concatenate([*written, held]), values)
    assert machine.GPUS[0].pinned == [values[:SLICES_PER_COPY].nbytes] * 2
    # What is still in use is never overwritten.
    kept = [part[:] for part in download_slices(backend, backend.upload(values))]
    np.testing.assert_array_equal(np.concatenate(kept), values)


def test_plans_serve_every_transform_of_a_shape(machine, new_backend, monkeypatch):
    monkeypatch.setattr("gbc_cli.backends.cuda.transforms._MOST_SAMPLES", 10_000)
    backend = new_backend()
    volume = backend.allocate_volume((37, 30, 24))
    for inverse in (False, True) * 2:
        backend.cosine_transform(volume, inverse=inverse)
    assert machine.GPUS[0].launches["twiddle"] > 24 and machine.GPUS[0].plans.made == 6


def test_frames_are_prepared_a_few_at_a_time_on_a_small_card(new_backend, cuda, limit_memory):
    detector, preparation, views = preparation_for(np.random.default_rng(0), (60, 90))
    frames = np.random.default_rng(1).random((12, *views.shape), np.float32)
    expected, _ = prepared(cuda, frames, detector, preparation)
    limit_memory(2 * frames.nbytes)
    np.testing.assert_array_equal(
        prepared(new_backend(), frames, detector, preparation)[0], expected
    )


def test_running_out_of_memory_says_what_to_set(new_backend, limit_memory):
    limit_memory(2**22)
    backend = new_backend()
    volume = backend.allocate_volume((backend.free_memory() // 4096, 32, 32))
    with pytest.raises(OutOfDeviceMemory, match=r"compute\.device"):
        backend.allocate_volume(volume.shape)
    with pytest.raises(OutOfDeviceMemory), backend.activate():
        backend.xp.sqrt(volume)


def test_a_small_array_does_not_hold_on_to_a_freed_volume(new_backend, limit_memory):
    limit_memory(2**24)
    backend = new_backend()
    slices = backend.free_memory() // 4096
    backend.allocate_volume((slices - 100, 32, 32))
    kept = backend.upload(np.ones(2**14, np.float32))
    assert len(backend.allocate_volume((slices, 32, 32))) == slices and backend.download(kept).all()


def test_part_of_a_volume_that_fills_the_card_can_be_downloaded(new_backend, limit_memory):
    limit_memory(2**22)
    backend = new_backend()
    values = np.random.default_rng(0).random((16, backend.free_memory() // 4096, 64), np.float32)
    part = np.s_[1:, 2:-1, 3:]
    np.testing.assert_array_equal(backend.download(backend.upload(values)[part]), values[part])


def test_frames_need_not_be_pinned(cuda, monkeypatch):
    from cupy.cuda import runtime

    detector, preparation, views = preparation_for(np.random.default_rng(0), (9, 13))
    frames = np.random.default_rng(1).random((12, *views.shape), np.float32)
    expected, _ = prepared(cuda, frames, detector, preparation)
    monkeypatch.setattr("cupy.cuda.PinnedMemory", raiser(runtime.CUDARuntimeError(2)))
    np.testing.assert_array_equal(prepared(cuda, frames, detector, preparation)[0], expected)


def test_other_failures_of_the_device_are_one_message(cuda):
    from cupy.cuda import cufft, runtime

    with pytest.raises(OutOfDeviceMemory), cuda.activate():
        raise cufft.CuFFTError(2)
    with pytest.raises(GbcError, match="gbc doctor"), cuda.activate():
        raise runtime.CUDARuntimeError(702)


def run_doctor(capsys):
    with pytest.raises(SystemExit) as stop:
        main(["doctor"])
    return stop.value.code, capsys.readouterr().out


def test_doctor_without_a_gpu(monkeypatch, capsys):
    monkeypatch.setattr(devices, "has_driver", lambda: False)
    status, report = run_doctor(capsys)
    assert status == 0 and report.count("passed") == 1
    for words in ("cores", "vector width", "memory limit", "numba", "updates/s", "no NVIDIA"):
        assert words in report


def test_doctor_checks_again_and_withdraws_a_pass(unchecked, edit_kernels, capsys):
    status, report = run_doctor(capsys)
    assert status == 0 and "GPU 0" in report and "CuPy" in report
    assert report.count("passed") == report.count("updates/s") == 1 + devices.count_gpus()

    edit_kernels("backproject.cu", "taps(column, columns)", "taps(column + 0.5f, columns)")
    status, report = run_doctor(capsys)
    assert status == 1 and "FAILED: GPU 0" in report
    assert select_backend(AUTO).name.startswith("CPU")
