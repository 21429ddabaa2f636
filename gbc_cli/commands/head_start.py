"""What a plain run does with the sums that `--follow` has left for it."""

from gbc_cli.backends.correction import Correction
from gbc_cli.commands.method import fingerprint_config
from gbc_cli.config.schema import Config
from gbc_cli.io.outputs import OutputFile
from gbc_cli.jobs.job import Job
from gbc_cli.jobs.store import CheckpointRecord
from gbc_cli.live.head_start import HeadStart, list_assumptions
from gbc_cli.methods.base import Method
from gbc_cli.scan.readers import ReaderPool


def take_head_start(
    config: Config, method: Method, correction: Correction, job: Job
) -> list[CheckpointRecord]:
    """The sums that were made during the scan, if they are those that this run would make."""
    store = HeadStart(job.file.target)
    if job.comm.size > 1 or not store.holds_work:
        return []
    assumptions = list_assumptions(fingerprint_config(config, job.scan, method), method, correction)
    return store.verify(assumptions, job.scan.frames, ReaderPool(job.resources.threads))


def discard_head_start(file: OutputFile) -> None:
    """Remove those sums, once the tomogram is complete."""
    HeadStart(file.target).discard()
