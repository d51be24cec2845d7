"""Programs that were written against a released library still compile."""

import json
import shutil
import subprocess

import pytest

from released import RELEASES, ROOT

MANIFEST = """
[package]
name = "dependent"
edition = "2024"

[dependencies]
futures = {{ version = "0.3", default-features = false }}
serde = {{ version = "1", default-features = false }}
spores = {{ path = {path}, default-features = {has_defaults} }}
tokio = {{ version = "1", features = ["macros", "rt"] }}

[workspace]

{profile}
"""
ITEMS = ROOT / "tests/released"


def cargo(folder, has_defaults, programs, *arguments):
    """Runs in a package that depends on this tree, and shares its target folder and profile."""
    (folder / "src/bin").mkdir(parents=True)
    for program in programs:
        shutil.copy(program, folder / "src/bin")
    shutil.copy(ROOT / "Cargo.lock", folder)
    values = {"path": json.dumps(str(ROOT)), "has_defaults": json.dumps(has_defaults)}
    manifest = MANIFEST.format(profile=(RELEASES[1].folder / "profile.toml").read_text(), **values)
    (folder / "Cargo.toml").write_text(manifest)
    command = ["cargo", "--offline", "--quiet", *arguments]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=1800)
    if done.returncode != 0:
        pytest.fail(done.stderr, pytrace=False)
    return done.stdout


def test_every_public_item_is_kept(tmp_path):
    cargo(tmp_path, True, ITEMS.glob("*.rs"), "check", "--keep-going")


def test_the_examples_and_the_documented_items_need_no_default_features(tmp_path, release):
    programs = [ITEMS / f"public{release.version}.rs", *release.source.glob("examples/*.rs")]
    cargo(tmp_path, False, programs, "check", "--keep-going")


def test_the_library_alone_brings_no_clap_axum_or_plotters(tmp_path):
    tree = cargo(tmp_path, False, [ITEMS / "public1.rs"], "tree", "--prefix", "none")
    crates = {line.split()[0] for line in tree.splitlines()}
    assert "libp2p" in crates
    unwanted = sorted(name for name in crates if name.startswith(("clap", "axum", "plotters")))
    assert not unwanted, " ".join(unwanted)
