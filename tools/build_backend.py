"""The build backend: setuptools, followed by the compiling of qcm's ordinary kernels.

Compiled kernels serve only the versions of Numba and NumPy that made them. But pip builds in an
isolated environment, which would get the newest versions, while the user's may keep older ones. So
the kernels are compiled with the packages that the user has, and only what is missing there comes
from the isolated environment.

A wheel gets the kernels as data files, and stays valid everywhere, since qcm ignores those that do
not fit the machine. An editable install gets them in the source tree's own cache.

Nothing that goes wrong here fails the build, and QCM_SKIP_COMPILE=1 skips it all.
QCM_COMPILE_SECONDS replaces the limit on the time for compiling.
"""

import base64
import hashlib
import json
import os
import re
import subprocess
import sys
import tempfile
import tomllib
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import metadata
from pathlib import Path
from typing import Any

from setuptools import build_meta
from setuptools.build_meta import *  # noqa: F403 (the hooks that are not replaced below)

Settings = dict[str, Any] | None

_ROOT = Path(__file__).resolve().parents[1]
_BUILT = "qcm/linalg/kernels/built"  # `BUILT` of qcm/linalg/kernels/cache.py
# An install may take 90 s longer, and filling the isolated environment takes some of that.
_SECONDS = 60


def _is_skipped() -> bool:
    return os.environ.get("QCM_SKIP_COMPILE", "") not in ("", "0")


@contextmanager
def _never_failing() -> Iterator[None]:
    try:
        yield
    except Exception as error:
        print(f"qcm: some kernels are left to first use or `qcm compile`: {error}", flush=True)


def _dependencies() -> list[str]:
    return tomllib.loads((_ROOT / "pyproject.toml").read_text("utf-8"))["project"]["dependencies"]


def _users_path() -> list[str]:
    """Return `sys.path` without pip's isolation, which works through environment variables."""
    command = [sys.executable, "-E", "-P", "-c", "import json, sys; print(json.dumps(sys.path))"]
    return json.loads(subprocess.check_output(command, timeout=_SECONDS).splitlines()[-1])


def _numbers(version: str) -> list[int]:
    return [int(part) for part in re.findall(r"\d+", version)[:3]]


def _survey(path: list[str]) -> set[str]:
    """Sort the dependencies on this path into "present", "missing" and "outdated"."""
    found = set()
    for requirement in _dependencies():
        name, _, least = requirement.partition(">=")
        installed = next(iter(metadata.distributions(name=name, path=path)), None)
        if installed is None:
            found.add("missing")
        else:
            found.add("present" if _numbers(installed.version) >= _numbers(least) else "outdated")
    return found


def _requirements() -> list[str]:
    """Ask for all dependencies unless the user has them, so that they resolve alike."""
    if not _is_skipped():
        with _never_failing():
            return [] if _survey(_users_path()) == {"present"} else _dependencies()
    return []


def _environment(package_root: Path) -> dict[str, str]:
    """Return the variables under which Python finds the versions that the user will have."""
    isolation = os.environ.get("PYTHONPATH", "").split(os.pathsep)

    def with_path(*folders: str) -> dict[str, str]:
        path = os.pathsep.join(filter(None, (str(package_root), *folders)))
        return {**os.environ, "PYTHONPATH": path}

    users = _users_path()
    if "outdated" not in _survey(users):
        mixed = with_path(*users, *(folder for folder in sys.path if folder not in isolation))
        # This fails if pip is about to replace a package, such as a NumPy too new for Numba.
        probe = [sys.executable, "-c", "import qcm.precompile.build"]
        if not subprocess.run(probe, env=mixed, capture_output=True, timeout=_SECONDS).returncode:
            return mixed
    return with_path(*isolation)


def _compile(package_root: Path, **variables: str) -> None:
    """Compile the kernels of the package in this folder. Those that were finished are kept."""
    with _never_failing():
        seconds = float(os.environ.get("QCM_COMPILE_SECONDS") or _SECONDS)
        command = [sys.executable, "-m", "qcm.precompile", "--seconds", str(seconds)]
        environment = _environment(package_root) | variables
        limit = seconds + _SECONDS
        subprocess.run(command, cwd=package_root, env=environment, timeout=limit, check=True)


def _record_line(name: str, data: bytes) -> bytes:
    digest = base64.urlsafe_b64encode(hashlib.sha256(data).digest()).rstrip(b"=").decode()
    return f"{name},sha256={digest},{len(data)}\n".encode()


def _add_kernels(wheel: Path) -> None:
    """Compile the package that is in the wheel, and replace the wheel by one with the kernels."""
    with tempfile.TemporaryDirectory(dir=wheel.parent) as folder:
        package, cache, draft = (Path(folder, name) for name in ("package", "cache", "draft"))
        with (
            zipfile.ZipFile(wheel) as old,
            zipfile.ZipFile(draft, "w", zipfile.ZIP_DEFLATED) as new,
        ):
            old.extractall(package)
            _compile(package, NUMBA_CACHE_DIR=str(cache))
            kernels = {
                f"{_BUILT}/{path.name}": path.read_bytes() for path in cache.rglob("*.kernel")
            }
            for name, data in sorted(kernels.items()):
                entry = zipfile.ZipInfo(name, old.infolist()[0].date_time)
                entry.external_attr = 0o100644 << 16  # a regular file that all users may read
                new.writestr(entry, data, zipfile.ZIP_DEFLATED)
            for entry in old.infolist():
                data = old.read(entry)
                if entry.filename.endswith(".dist-info/RECORD"):
                    data = b"".join(_record_line(*item) for item in sorted(kernels.items())) + data
                new.writestr(entry, data)
        os.replace(draft, wheel)


def get_requires_for_build_wheel(config_settings: Settings = None) -> list[str]:
    return [*build_meta.get_requires_for_build_wheel(config_settings), *_requirements()]


def get_requires_for_build_editable(config_settings: Settings = None) -> list[str]:
    return [*build_meta.get_requires_for_build_editable(config_settings), *_requirements()]


def build_wheel(
    wheel_directory: str, config_settings: Settings = None, metadata_directory: str | None = None
) -> str:
    name = build_meta.build_wheel(wheel_directory, config_settings, metadata_directory)
    if not _is_skipped():
        with _never_failing():
            _add_kernels(Path(wheel_directory, name).resolve())
    return name


def build_editable(
    wheel_directory: str, config_settings: Settings = None, metadata_directory: str | None = None
) -> str:
    name = build_meta.build_editable(wheel_directory, config_settings, metadata_directory)
    if not _is_skipped():
        _compile(_ROOT)
    return name
