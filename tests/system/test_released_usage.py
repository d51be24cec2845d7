"""Commands, flags and settings, as each binary tells them."""

import json
import re
import subprocess
from contextlib import suppress

from internet import run
from nodes import PATIENCE
from released import NEW, ROOT, assert_kept

# Each is tried for every setting: both ends of each range, and every kind of value.
VALUES = [
    *["0", "1", "14", "3600", "0.001", "1e-9", "true", "false", "yes", "no", "on", "off", "none"],
    *["1kB", "10 MiB", "2MiB/s", "mixture", "markov", "error", "warn", "info", "debug"],
    *["127.0.0.1:9464", "[::1]:9464", "198.18.0.0/15,fd00::/8", "/dnsaddr/swarm.example"],
    "/ip4/127.0.0.1/tcp/1,/ip6/::1/udp/1/quic-v1",
]


def entries(text, heading):
    """An entry's further lines are indented by ten or more."""
    section = re.search(rf"(?ms)^{heading}:\n(.*?)(?=^\S|\Z)", text)
    return re.split(r"\n(?= {2,6}\S)", section[1]) if section else []


def value_facts(name, entry):
    for kind, value in re.findall(r"\[(default|env): ([^\]=]*)", entry):
        yield f"{name} has the {kind} {' '.join(value.split())}"
    listed = "".join(re.findall(r"\[possible values: ([^\]]*)", entry))
    for value in re.findall(r"[\w-]+", listed) + re.findall(r"(?m)^ +- ([\w-]+)", entry):
        yield f"{name} can be {value}"


def help_facts(binary, *words):
    text, command = run(binary, *words, "--help"), " ".join(["spores", *words])
    yield f"{command} is a command"
    usage = re.search(r"Usage: .*", text)[0]
    if "--" not in usage:
        yield f"{command} needs no flag"
    arguments = [entry.split()[0] for entry in entries(text, "Arguments")]
    for count in range(sum(shape.startswith("<") for shape in arguments), len(arguments) + 1):
        yield f"{command} can go with {count} arguments"
    for number, entry in enumerate(entries(text, "Arguments")):
        name = f"{command}: argument {number + 1}"
        if arguments[number].endswith("..."):
            yield f"{name} can be repeated"
        yield from value_facts(name, entry)
    # Flags may be put under any heading.
    for heading in set(re.findall(r"(?m)^(\S.*):$", text)) - {"Arguments", "Commands"}:
        for entry in entries(text, re.escape(heading)):
            if flag := re.match(r" +(?:(-\w), )?(--[\w-]+)(?: ([<\[]))?", entry):
                short, name, value = flag[1], f"{command} {flag[2]}", flag[3]
                if short:
                    yield f"{name} is also {short}"
                if value:
                    yield f"{name} takes a value"
                if value != "<":
                    yield f"{name} can stand alone"
                yield from value_facts(name, entry)
    for entry in entries(text, "Commands"):
        if (word := entry.split()[0]) != "help":
            yield from help_facts(binary, *words, word)


def test_every_command_and_flag_is_kept(release):
    assert_kept(
        set(help_facts(release.binary)),
        set(help_facts(NEW)),
        "spores squad invite --yes is also -y",
        "spores send --text can stand alone",
        "spores send --limit-rate takes a value",
        "spores send: argument 1 can be repeated",
        "spores inbox --quota has the default 10GiB",
        "spores status --home has the env SPORES_HOME",
        "spores completions: argument 1 can be zsh",
        "spores lab --absence can be die",
    )


def status(binary, home, config="", **variables):
    home.mkdir(exist_ok=True)
    (home / "config.toml").write_text(config)
    command = [binary, "--home", home, "status"]
    return subprocess.run(command, env=variables, capture_output=True, text=True, timeout=PATIENCE)


def as_toml(value):
    with suppress(ValueError):
        return json.dumps(json.loads(value))
    return json.dumps(value.split(",") if "," in value else value)


def setting_facts(binary, home, pairs):
    def is_taken(config="", **variables):
        # With sound settings it gets as far as finding that no node has run.
        return status(binary, home, config, **variables).returncode in (0, 1)

    for name, value in pairs:
        variable, line = f"SPORES_{name.upper()}", f"{name} = {as_toml(value)}"
        if is_taken(**{variable: value}):
            yield f"{variable} can be {value}", (name, value)
            if is_taken(line):
                yield f"config.toml can have {line}", (name, value)


def test_every_setting_takes_what_it_took(tmp_path, release):
    refusal = status(release.binary, tmp_path / "old", SPORES_X="1").stderr
    names = refusal.split("the settings are ")[1].strip().split(", ")
    pairs = [(name, value) for name in names for value in VALUES]
    released = dict(setting_facts(release.binary, tmp_path / "old", pairs))
    assert {name for name, _ in released.values()} == set(names), "VALUES has none for a setting"
    assert not dict(setting_facts(NEW, tmp_path / "new", [("theta", "14")])), "none is refused"
    present = dict(setting_facts(NEW, tmp_path / "new", set(released.values())))
    samples = ["SPORES_LAYER_SIZE can be 14", "config.toml can have theta = 1"]
    assert_kept(set(released), set(present), *samples)


def documented_defaults(tree):
    """No command prints them."""
    rows = re.findall(r"(?m)^\| `(\w+)` \| (.*?) \|", (tree / "docs/settings.md").read_text())
    return {f"{name} has the default {default}" for name, default in rows}


def test_the_documented_defaults_of_settings_are_kept(release):
    sample = "theta has the default 0.001"
    assert_kept(documented_defaults(release.source), documented_defaults(ROOT), sample)
