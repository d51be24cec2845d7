//! Those that need symbolic links, pipes or modes.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{MetadataExt, PermissionsExt, symlink};

use super::*;
use crate::protocol::endpoint::transfer::Trouble;
use crate::protocol::proto::Attributes;

#[test]
fn unsafe_and_taken_names_are_changed_and_reported() {
    let scene = Scene::new();
    scene.write(Path::new("in/d").join(OsStr::from_bytes(b"caf\xe9.txt")), b"1");
    scene.write("in/one/x", b"2");
    scene.write("in/two/x", b"3");
    scene.write("out/x", b"mine");
    symlink(scene.path("elsewhere"), scene.path("out/d")).unwrap();
    let placed = scene.carry(&["in/d", "in/one/x", "in/two/x", "in/d"]);
    let renamed: Vec<_> = placed.renamed.iter().map(|r| format!("{} {}", r.from, r.to)).collect();
    assert_eq!(renamed, ["d d (1)", "d/caf\u{fffd}.txt d (1)/caf_.txt", "x x (1)", "x x (1) (1)"]);
    let contents: Vec<_> = scene.tree("out").into_values().flatten().collect();
    assert_eq!(contents.concat(), b"1mine23");
    assert!(!scene.path("elsewhere").exists());
}

#[test]
fn a_link_planted_in_the_staging_folder_leads_nowhere() {
    let scene = Scene::new();
    fs::create_dir(scene.path("victim")).unwrap();
    let manifest = Manifest::of_tree(&[(b"d", 0, None), (b"f", 1, Some(b"x"))]).unwrap();
    symlink(scene.path("victim"), scene.staging()).unwrap();
    assert!(scene.download().scan(manifest.clone(), false).is_err());
    fs::remove_file(scene.staging()).unwrap();

    let download = scene.download();
    download.scan(manifest, false).unwrap();
    fs::remove_dir(scene.staging().join("v1/d")).unwrap();
    symlink("../../../victim", scene.staging().join("v1/d")).unwrap();
    assert!(download.write(0, b"x").is_err());
    assert_eq!(scene.names("victim"), [""; 0]);
}

#[test]
fn links_pipes_and_the_keys_are_left_out_and_listed() {
    let scene = Scene::new();
    scene.write("out/file", b"x");
    for (name, target) in [("dangling", "nowhere"), ("loop", "loop"), ("outside", "/etc/passwd")] {
        symlink(target, scene.path("out").join(name)).unwrap();
    }
    let mode = rustix::fs::Mode::RUSR;
    rustix::fs::mkfifoat(rustix::fs::CWD, scene.path("out/pipe"), mode).unwrap();
    let survey = scene.survey(&[""]);
    let listed = survey.left_out.listed.iter().map(|(path, _)| path.rsplit('/').next().unwrap());
    assert_eq!(Vec::from_iter(listed), ["state", "dangling", "loop", "outside", "pipe"]);
    assert_eq!(survey.size, 1);
    for (path, cause) in [("out/pipe", "a pipe"), ("home/state", "keys"), ("out/loop", "links")] {
        let error = Survey::of(&[scene.path(path)], &scene.home).err().unwrap();
        assert!(error.to_string().contains(cause), "{error}");
    }
}

#[test]
fn no_owner_time_mode_or_path_travels() {
    let manifests = [0, 1].map(|age| {
        let scene = Scene::new();
        scene.write("in/d/f", b"x");
        let file = fs::File::open(scene.path("in/d/f")).unwrap();
        file.set_modified(std::time::UNIX_EPOCH + std::time::Duration::from_secs(age)).unwrap();
        file.set_permissions(std::os::unix::fs::PermissionsExt::from_mode(
            0o600 + 0o111 * age as u32,
        ))
        .unwrap();
        scene.carry(&["in/d"]);
        assert!(fs::metadata(scene.path("out/d/f")).unwrap().mtime() > 1);
        scene.survey(&["in/d"]).hash([0; 16], false, |_| true).unwrap().encoded().clone()
    });
    assert_eq!(manifests[0], manifests[1]);
    let plain = Manifest::of_tree(&[(b"d", 0, None), (b"f", 1, Some(b"x"))]).unwrap();
    assert_eq!(manifests[0].len(), plain.encoded().len());
}

#[test]
fn a_file_that_is_cut_grown_swapped_or_deleted_is_named() {
    let changes: [fn(&Path); 4] = [
        |path| fs::write(path, "1").unwrap(),
        |path| fs::write(path, "123").unwrap(),
        |path| fs::remove_file(path).unwrap(),
        |path| fs::remove_file(path).and_then(|()| symlink("twin", path)).unwrap(),
    ];
    for change in changes {
        let scene = Scene::new();
        ["in/file", "in/twin"].iter().for_each(|path| scene.write(path, b"12"));
        let survey = scene.survey(&["in"]);
        let manifest = survey.hash([0; 16], false, |_| true).unwrap();
        change(&scene.path("in/file"));
        let trouble = read_chunk(None, &survey.place(), &manifest, 0).unwrap_err();
        assert!(
            matches!(&trouble, Trouble::Lasting(why) if why.contains("in/file")),
            "{trouble:?}"
        );
        assert!(survey.hash([0; 16], false, |_| true).is_err());
    }
}

#[test]
fn no_value_from_a_sender_sets_more_than_a_time_and_the_executable_bits() {
    let file = tempfile::tempfile().unwrap();
    file.set_permissions(fs::Permissions::from_mode(0o640)).unwrap();
    for modified in [i64::MIN, i64::MAX, -5] {
        attributes::apply(
            &file,
            &Attributes { modified, modified_nanos: u32::MAX, is_executable: true },
        );
    }
    let found = file.metadata().unwrap();
    assert_eq!((found.mode() & 0o7777, found.mtime()), (0o750, -5));
}
