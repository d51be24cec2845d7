"""The downloads in the folder DIST, and ways to run those that are for other systems."""

import os
import shutil
from pathlib import Path


def unpack(system: str, folder: Path) -> Path:
    """Returns the archive's own folder."""
    (archive,) = Path(os.environ["DIST"]).glob(f"spores-*-{system}.*")
    shutil.unpack_archive(archive, folder / system)
    return next((folder / system).iterdir())


def script(path: Path, command: str) -> Path:
    path.write_text(f'#!/bin/sh\nexec {command} "$@"\n')
    path.chmod(0o755)
    return path


def windows(folder: Path) -> Path:
    """Wine's server makes the sockets, so all that run at once must be on one host."""
    program = unpack("windows-x86_64", folder) / "spores.exe"
    return script(folder / "wine", f"/usr/lib/wine/wine64 {program}")


def arm(folder: Path) -> Path:
    """On the processor of a Raspberry Pi 5, unless QEMU_CPU names another."""
    program = unpack("linux-aarch64", folder) / "spores"
    return script(folder / "qemu", f'qemu-aarch64 -cpu "${{QEMU_CPU:-cortex-a76}}" {program}')
