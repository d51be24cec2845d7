"""The releases, as `tests/released/build` leaves them, and how this tree is held to them.

An interface is read as a set of facts, each a short sentence. Every fact of a release must
still be one, so additions pass.
"""

import os
from pathlib import Path

import pytest

from nodes import BINARY

ROOT = Path(__file__).parents[2]
NEW = BINARY


class Release:
    def __init__(self, version: int) -> None:
        self.version = version
        self.folder = Path(os.environ[f"RELEASED_{version}"])
        self.source, self.binary = self.folder / "source", self.folder / "spores"


# By format version.
RELEASES = {version: Release(version) for version in [1, 2]}


def assert_kept(released: set[str], present: set[str], *samples: str) -> None:
    """The samples are known facts of the release: a reader that finds nothing must not pass."""
    assert samples and not set(samples) - released, f"misread the release: {sorted(released)}"
    if lost := sorted(released - present):
        pytest.fail("\n  ".join(["true of the release, but no longer:", *lost]), pytrace=False)
    print(f"{len(released)} facts kept, {len(present - released)} added")
