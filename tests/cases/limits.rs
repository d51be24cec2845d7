//! Input that is just past a limit, or endless, given to a process with little memory and time.

use std::fs;

use super::*;

/// The same command, with 200 MB for its data and 20 s of the processor.
fn capped(command: Command) -> Command {
    let mut shell = Command::new("/bin/sh");
    shell.env_clear().args(["-c", "ulimit -d 200000 && ulimit -t 20 && exec \"$@\"", "sh"]);
    shell.arg(command.get_program()).args(command.get_args()).stdin(Stdio::null());
    shell
}

#[test]
fn what_is_past_a_limit_is_refused_by_the_limits_name() {
    let swarm = small_swarm();
    let carol = swarm.home("carol");
    carol.json(&["join", "--local", &swarm.nodes[0].address]);
    let [huge, deep, long, text] = ["huge", "d", "long", "text"].map(|name| swarm.path(name));
    fs::File::create(&huge).unwrap().set_len((256 << 30) + 1).unwrap();
    fs::create_dir_all(swarm.path(&"d/".repeat(129))).unwrap();
    fs::create_dir_all(format!("{long}{}/12345", format!("/{}", "n".repeat(203)).repeat(10)))
        .unwrap();
    fs::write(&text, vec![b' '; 256 * 1024 + 1]).unwrap();
    let many = [vec!["send"], vec!["Cargo.toml"; 10_001]].concat();
    let name = "n".repeat(65);
    for (arguments, status, code, limit) in [
        (&["send", &huge][..], 1, "limit", "limit of 256 GiB"),
        (&["send", &deep], 1, "limit", "limit of 128 folders"),
        (&["send", &long], 1, "limit", "limit of 2,048 bytes"),
        (&many, 1, "limit", "limit of 10,000 paths"),
        (&["receive", &text], 2, "bad_path", "limit of 256 KiB"),
        (&["receive", "/dev/zero"], 2, "bad_path", "limit of 256 KiB"),
        (&["node", "--set", "round_seconds=3601"], 2, "bad_setting", "1 to 3600"),
        (&["node", "--set", "layer_size=15"], 2, "bad_setting", "0 to 14"),
        (&["squad", "invite", "--yes", "--name", &name], 2, "usage", "1 to 64 bytes"),
    ] {
        let mut command = capped(carol.command(arguments));
        command.env("SPORES_LISTEN", TCP);
        let message = failure(command, status, code);
        assert!(message.contains(limit), "{message}");
    }
    let note = feed(capped(carol.command(&["send", "--text"])), &vec![b'x'; (1 << 20) + 1]);
    assert!(super::text(&note).contains("limit of 1 MiB"), "{note:?}");
    assert_eq!(names_in(&swarm.path("carol/state/spool")), [""; 0]);

    std::os::unix::fs::symlink("/dev/zero", carol.0.join("config.toml")).unwrap();
    assert!(
        failure(capped(carol.command(&["status"])), 2, "bad_setting").contains("limit of 1 MiB")
    );
}
