"""The cache folder, which keeps compiled kernels and other costly results between runs."""

import os
import tempfile
from collections.abc import Iterator
from pathlib import Path


def cache_folder(name: str) -> Path | None:
    """A writable folder outside the installation, or None if this machine offers none."""
    for root in _candidate_roots():
        try:
            root.mkdir(mode=0o700, parents=True, exist_ok=True)
            # Compiled code is loaded from here, so another user's folder will not do.
            if hasattr(os, "getuid") and root.stat().st_uid != os.getuid():
                continue
            (root / name).mkdir(exist_ok=True)
            tempfile.TemporaryFile(dir=root / name).close()
        except OSError:
            continue
        return root / name
    return None


def _candidate_roots() -> Iterator[Path]:
    """The folders that could hold the cache, best first."""
    if chosen := os.environ.get("GBC_CACHE_DIR"):
        yield Path(chosen)
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")  # noqa: PTH111
    if Path(home).is_absolute():
        yield Path(home) / "gbc-cli"
    user = os.getuid() if hasattr(os, "getuid") else "user"
    yield Path(tempfile.gettempdir()) / f"gbc-cli-{user}"
