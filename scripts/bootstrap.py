"""Install gbc-cli into .venv with nothing but Python, and then use it.

python3 scripts/bootstrap.py demo [EXAMPLE]     simulate, reconstruct and evaluate, in demo/
python3 scripts/bootstrap.py test [ARGUMENTS]   run the tests; the arguments go to pytest
python3 scripts/bootstrap.py install [EXTRAS]   only install, with extras such as cuda12 or lint
"""

import os
import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
PROGRAMS = ROOT / ".venv" / ("Scripts" if os.name == "nt" else "bin")
NEXT_STEPS = """
Open {tomogram}.preview.png to see three slices of the tomogram,
and {tomogram}.evaluation.png to see its errors.

Next, add photon noise and compare:
  {gbc} simulate {config} --overwrite --set simulation.photons=20000
  {gbc} reconstruct {config} --overwrite
Or start on a scan of your own, from its scanner's file or its folder of images:
  {gbc} init --from PATH scan.yaml"""


def python(*arguments: str) -> None:
    # As if the environment were activated, so that its mpiexec is found.
    path = os.pathsep.join([str(PROGRAMS), os.environ.get("PATH", os.defpath)])
    command = [str(PROGRAMS / "python"), *arguments]
    if status := subprocess.call(command, cwd=ROOT, env={**os.environ, "PATH": path}):
        sys.exit(status)


def install(*extras: str) -> None:
    if not list(PROGRAMS.glob("pip*")):
        venv.create(PROGRAMS.parent, with_pip=True, symlinks=os.name != "nt")
    print("installing into", PROGRAMS.parent, flush=True)
    project = f".[{','.join(extras)}]" if extras else "."
    python("-m", "pip", "install", "--quiet", "--disable-pip-version-check", "--editable", project)
    python("-m", "compileall", "-q", "gbc_cli")  # as pip does, unless the project is editable


def demo(example: str = "demo") -> None:
    install()
    folder = ROOT / "demo"
    folder.mkdir(exist_ok=True)
    for command in (f"init --example {example}", "simulate", "reconstruct", "evaluate"):
        arguments = [*command.split(), "--overwrite", f"demo/{example}.yaml"]
        print("\n$ gbc", *arguments, flush=True)
        python("-m", "gbc_cli", *arguments)
    paths = PROGRAMS / "gbc", folder / f"{example}.yaml", folder / f"{example}-tomogram.h5"
    gbc, config, tomogram = map(os.path.relpath, paths)
    print(NEXT_STEPS.format(gbc=gbc, config=config, tomogram=tomogram))


def test(*arguments: str) -> None:
    install("test")
    python("-m", "pytest", "-q", "--numprocesses=auto", "--dist=loadfile", *arguments)


if __name__ == "__main__":
    if sys.version_info < (3, 11):  # noqa: UP036
        sys.exit("gbc-cli needs Python 3.11 or newer")
    tasks = {"demo": demo, "test": test, "install": install}
    if len(sys.argv) < 2 or sys.argv[1] not in tasks:
        sys.exit(__doc__)
    tasks[sys.argv[1]](*sys.argv[2:])
