//! Trees that go from one real folder to another, by way of a manifest and its chunks.

#[cfg(unix)]
mod unix;

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};

use proptest::prelude::*;

use super::*;
use crate::fuzz::seeded;
use crate::platform::files::FileExt;
use crate::protocol::endpoint::transfer::{CHUNK_LEN, Manifest, Place, Placed, chunks_in};
use crate::protocol::onion::TransferId;

const ID: TransferId = TransferId([1; 16]);

/// By relative path; a folder has no content.
type Tree = BTreeMap<PathBuf, Option<Vec<u8>>>;

struct Scene {
    root: tempfile::TempDir,
    home: Home,
}

impl Scene {
    fn new() -> Self {
        let root = tempfile::tempdir().unwrap();
        let home = Home::new(&root.path().join("home"));
        home.lock().unwrap();
        fs::create_dir(root.path().join("out")).unwrap();
        Self { root, home }
    }

    fn path(&self, path: impl AsRef<Path>) -> PathBuf {
        self.root.path().join(path)
    }

    fn write(&self, path: impl AsRef<Path>, content: &[u8]) {
        fs::create_dir_all(self.path(&path).parent().unwrap()).unwrap();
        fs::write(self.path(path), content).unwrap();
    }

    fn staging(&self) -> PathBuf {
        self.path(format!("out/.spores-{ID}.part"))
    }

    fn download(&self) -> Download {
        Download::new(&self.home, ID, Place::at([self.path("out")]))
    }

    fn survey(&self, paths: &[&str]) -> Survey {
        Survey::of(&Vec::from_iter(paths.iter().map(|path| self.path(path))), &self.home).unwrap()
    }

    /// Writes every chunk, and verifies nothing yet.
    fn stage(&self, manifest: &Manifest, stream: &[u8]) -> Download {
        let download = self.download();
        download.scan(manifest.clone(), false).unwrap();
        (0..)
            .zip(stream.chunks(CHUNK_LEN))
            .for_each(|(i, chunk)| download.write(i, chunk).unwrap());
        download
    }

    fn carry(&self, paths: &[&str]) -> Placed {
        let survey = self.survey(paths);
        let manifest = survey.hash([0; 16], false, |_| true).unwrap();
        let read = |chunk| read_chunk(None, &survey.place(), &manifest, chunk).unwrap();
        let stream = (0..chunks_in(survey.size)).map(read).collect::<Vec<_>>().concat();
        self.stage(&manifest, &stream).finish().unwrap().unwrap()
    }

    fn tree(&self, folder: &str) -> Tree {
        let (root, mut tree) = (self.path(folder), Tree::new());
        let mut folders = vec![root.clone()];
        while let Some(folder) = folders.pop() {
            for path in fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()) {
                let is_folder = path.symlink_metadata().unwrap().is_dir();
                let content = (!is_folder).then(|| fs::read(&path).unwrap_or_default());
                tree.insert(path.strip_prefix(&root).unwrap().into(), content);
                folders.extend(is_folder.then_some(path));
            }
        }
        tree
    }

    fn names(&self, folder: &str) -> Vec<String> {
        let name = |path: &PathBuf| path.to_string_lossy().replace(std::path::MAIN_SEPARATOR, "/");
        self.tree(folder).keys().map(name).collect()
    }
}

#[test]
fn a_tree_of_awkward_sizes_and_names_arrives_the_same() {
    let scene = Scene::new();
    let longest = "n".repeat(255);
    let names =
        ["résumé", "履歴書", "a b", "-rf", &longest, "A.txt", "a.txt", "re\u{301}sume\u{301}"];
    let sizes = [0, CHUNK_LEN - 1, 1, CHUNK_LEN, CHUNK_LEN + 1, 0, 3, 2 * CHUNK_LEN];
    // The last two are the same as earlier ones where names fold.
    let count = if crate::platform::files::HAS_STRICT_NAMES { 6 } else { 8 };
    for (name, size) in names.iter().zip(sizes).take(count) {
        scene.write(format!("in/dir/.git/{name}"), &vec![size as u8; size]);
    }
    fs::create_dir_all(scene.path("in/dir/empty/inside/empty")).unwrap();
    for spelling in ["in/dir", "in/dir/", "in/dir/.", "in/dir/empty/.."] {
        let placed = scene.carry(&[spelling]);
        assert_eq!((&placed.path, placed.renamed_count), (&scene.path("out/dir"), 0));
        assert!(scene.tree("out") == scene.tree("in"));
        fs::remove_dir_all(placed.path).unwrap();
        scene.home.tidy([].into_iter());
    }
}

#[test]
fn only_a_path_of_the_spool_is_found_there_whatever_system_stored_it() {
    let scene = Scene::new();
    let folder = scene.home.new_spool_folder().unwrap();
    let name = folder.path().file_name().unwrap().to_str().unwrap();
    let find = |stored: &str| scene.home.find_in_spool(stored.replace('*', name).as_bytes());
    for stored in ["/var/spool/old/state/spool/*/note", r"\\?\C:\old\state\spool\*\note"] {
        assert_eq!(find(stored), Some(folder.path().join("note")));
    }
    for stored in ["/var/spool", "/var/spool/", "/var/spool/../mail", "/var/spool/mail", "/in/*"] {
        assert_eq!(find(stored), None, "{stored}");
    }
}

#[test]
fn where_names_fold_each_file_is_kept() {
    let names = ["A.txt", "a.txt", "a (1).txt", "\u{e9}", "e\u{301}", "con", "_con"];
    let tree: Vec<_> = names.iter().map(|name| (name.as_bytes(), 0, Some(&b""[..]))).collect();
    let rules = Rules { is_strict: true, folds: true };
    let layout = Layout::new(Manifest::of_tree(&tree).unwrap(), rules, false);
    let paths: Vec<_> = (0..names.len()).map(|entry| layout.path(entry)).collect();
    let expected =
        ["A.txt", "a (1).txt", "a (1) (1).txt", "\u{e9}", "e\u{301} (1)", "_con", "_con (1)"];
    assert_eq!(paths, expected.map(PathBuf::from));
}

#[test]
fn a_hostile_manifest_writes_nothing_outside_fresh_entries() {
    let scene = Scene::new();
    let file = Some(&b""[..]);
    let manifest = Manifest::of_tree(&[
        (b"../x", 0, file),
        (b"/x", 0, file),
        (b"a/../../x", 0, file),
        (b"..\\x", 0, file),
        (b"..", 0, None),
        (b"..", 1, None),
        (b"x", 2, file),
        (b".ssh", 0, None),
        (b"authorized_keys", 1, file),
    ]);
    let before = scene.names("").len();
    scene.stage(&manifest.unwrap(), b"").finish().unwrap().unwrap();
    let expected =
        "_. (1)._x _.._x _.ssh _.ssh/authorized_keys _x a_.._.._x file file/file file/file/x";
    assert_eq!(scene.names("out").join(" "), expected);
    assert_eq!(scene.names("").len(), before + 9 + 1, "the one more is in the home");
}

#[test]
fn offsets_past_four_gibibytes_are_read_and_written_where_they_belong() {
    let scene = Scene::new();
    let (size, last) = ((4 << 30) + 5, chunks_in(4 << 30));
    let file = fs::File::create(scene.path("sparse")).unwrap();
    file.write_all_at(b"tail!", size - 5).unwrap();
    let manifest = crate::fuzz::manifest_of_size(size);
    assert_eq!(
        read_chunk(None, &Place::at([scene.path("sparse")]), &manifest, last).unwrap(),
        &b"tail!"[..]
    );
    let download = scene.download();
    download.scan(manifest, false).unwrap();
    download.write(last, b"tail!").unwrap();
    assert_eq!(fs::metadata(scene.staging().join("v1/file")).unwrap().len(), size);
}

#[test]
fn a_damaged_chunk_is_found_and_nothing_gets_its_name() {
    let scene = Scene::new();
    let content = vec![9; 2 * CHUNK_LEN + 5];
    let manifest = Manifest::of("a", &content);
    let download = scene.stage(&manifest, &content);
    download.write(1, &[8; CHUNK_LEN]).unwrap();
    assert_eq!(download.finish().unwrap(), None);
    assert_eq!(
        Vec::from_iter(scene.download().scan(manifest, false).unwrap().iter()),
        [0..1, 2..3]
    );
    download.discard().unwrap();
    assert_eq!(scene.names("out"), [""; 0]);
}

#[test]
fn a_large_file_is_hashed_as_it_comes_and_a_later_change_is_still_found() {
    let content: Vec<_> = (0..9 * CHUNK_LEN + 5).map(|index| (index / 1000) as u8).collect();
    let manifest =
        Manifest::of_tree(&[(b"a", 0, Some(b"1")), (b"b", 0, Some(&content[1..]))]).unwrap();
    let stream = [b"1", &content[1..]].concat();
    let chunks: Vec<_> = stream.chunks(CHUNK_LEN).collect();
    for damaged in [None, Some(2), Some(8)] {
        let scene = Scene::new();
        let download = scene.stage(&manifest, &[]);
        // The last two leave the hash three chunks behind.
        for chunk in [1, 0, 4, 5, 6, 7, 8, 9, 2, 3] {
            download.write(chunk, chunks[chunk as usize]).unwrap();
        }
        let file = fs::File::options().write(true).open(scene.staging().join("v1/b")).unwrap();
        if let Some(chunk) = damaged {
            file.write_all_at(&[0xff, 0], chunk * CHUNK_LEN as u64).unwrap();
        }
        assert_eq!(download.finish().unwrap().is_some(), damaged.is_none(), "{damaged:?}");
    }
}

#[test]
fn a_crash_while_placing_or_just_after_makes_no_second_copy() {
    let manifest = Manifest::of_tree(&[(b"a", 0, Some(b"1")), (b"b", 0, Some(b"2"))]).unwrap();
    for was_placed in [false, true] {
        let scene = Scene::new();
        scene.stage(&manifest, b"12").finish().unwrap().unwrap();
        if !was_placed {
            fs::create_dir_all(scene.staging().join("v1")).unwrap();
            fs::rename(scene.path("out/b"), scene.staging().join("v1/b")).unwrap();
        }
        let download = scene.download();
        assert_eq!(download.scan(manifest.clone(), false).unwrap().count(), 1);
        download.finish().unwrap().unwrap();
        assert_eq!(scene.names("out"), ["a", "b"]);
    }
}

#[test]
fn a_partial_download_of_a_newer_format_is_refused_untouched() {
    let scene = Scene::new();
    scene.write(scene.staging().join("v2/a"), b"new");
    let (before, download) = (scene.tree("out"), scene.download());
    let error = download.scan(Manifest::of("a", b"abc"), false).unwrap_err();
    assert!(error.to_string().contains("newer version"));
    assert!(download.discard().is_err() && scene.tree("out") == before);
}

#[test]
fn a_folder_that_is_too_small_or_no_folder_is_found_first() {
    let scene = Scene::new();
    scene.write("file", b"");
    let refusal = |path, room| check_folder(&scene.path(path), room, 0).unwrap_err().to_string();
    assert!(refusal("out", u64::MAX).contains("is free"));
    assert!(refusal("file", 0).contains("not a folder"));
}

#[test]
fn a_source_past_a_limit_is_refused_before_it_is_read() {
    let scene = Scene::new();
    fs::File::create(scene.path("huge")).unwrap().set_len((256 << 30) + 1).unwrap();
    fs::create_dir_all(scene.path("d/".repeat(129))).unwrap();
    fs::create_dir_all(scene.path("long").join(format!("{}/", "n".repeat(204)).repeat(10)))
        .unwrap();
    for (paths, limit) in [
        (vec![scene.path("huge")], "256 GiB"),
        (vec![scene.path("d")], "128 folders"),
        (vec![scene.path("long")], "2,048 bytes"),
        (vec![scene.path("out"); 10_001], "10,000 paths"),
    ] {
        let error = Survey::of(&paths, &scene.home).err().unwrap();
        assert!(error.to_string().contains(limit), "{error}");
    }
}

proptest! {
    #![proptest_config(seeded(64))]

    #[test]
    fn any_tree_arrives_with_every_file_and_nothing_else(
        entries in prop::collection::vec((crate::fuzz::names(), 0..4_usize, prop::option::of(0..150_000_usize)), 1..12)
    ) {
        let (scene, content) = (Scene::new(), Vec::from_iter((0..150_000).map(|index| (index % 251) as u8)));
        let (mut room, mut tree) = (0, Vec::new());
        for (name, depth, size) in &entries {
            let depth = room.min(*depth);
            room = depth + usize::from(size.is_none());
            tree.push((&name[..], depth, size.map(|size| &content[..size])));
        }
        let mut files: Vec<_> = tree.iter().filter_map(|entry| entry.2).collect();
        scene.stage(&Manifest::of_tree(&tree).unwrap(), &files.concat()).finish().unwrap().unwrap();
        let out = scene.tree("out");
        let mut copies: Vec<_> = out.values().flatten().map(Vec::as_slice).collect();
        files.sort();
        copies.sort();
        prop_assert!(out.len() == tree.len() && copies == files);
    }
}

#[test]
fn a_sealed_folder_of_the_spool_is_sent_as_a_plain_one_is_and_outlasts_both_changes() {
    let (scene, long) =
        (Scene::new(), Vec::from_iter((0..2 * CHUNK_LEN + 9).map(|at| at as u8 / 3)));
    let spool = |home: &Home| {
        let folder = home.new_spool_folder().unwrap();
        let (mut packer, root) = (folder.packer().unwrap(), folder.path().join("a"));
        packer.add_folder("a/empty".as_ref()).unwrap();
        for (path, content) in [("a/z", &b"last"[..]), ("a/b c/long", &long), ("a/b.none", b"")] {
            packer.add_file(path.as_ref(), content, None).unwrap();
        }
        for taken in ["a/z", "a/z/under", "a/empty", "../out", "/abs", "a/.."] {
            assert!(packer.add_file(taken.as_ref(), &b""[..], None).is_err(), "{taken}");
        }
        packer.finish().unwrap();
        folder.leave_to_node();
        root
    };
    let sent = |root: &PathBuf| {
        let survey = Survey::of(std::slice::from_ref(root), &scene.home).unwrap();
        let (manifest, vault) =
            (survey.hash([0; 16], false, |_| true).unwrap(), scene.home.vault().unwrap());
        let chunks = Vec::from_iter(
            (0..3).map(|at| read_chunk(vault.as_ref(), &survey.place(), &manifest, at).unwrap()),
        );
        (manifest.encoded().clone(), chunks)
    };
    let first = spool(&scene.home);
    let plain = sent(&first);
    locking::lock(Database::open(&scene.home).unwrap(), "secret").unwrap();
    let second = spool(&scene.home);
    assert!(!first.exists() && !second.exists() && sent(&first) == plain && sent(&second) == plain);
    let vault = scene.home.vault().unwrap().unwrap();
    locking::remove_passphrase(Database::open(&scene.home).unwrap(), &vault).unwrap();
    assert!(second.exists() && sent(&first) == plain && sent(&second) == plain);
}
