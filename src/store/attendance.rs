//! Which transfers a command was following when it was stopped, so that the same command takes
//! them up. One that is still followed, or was left to the node on purpose, is not taken up.

use std::fs::{self, File};
use std::io::{Read, Write};
use std::path::PathBuf;

use super::Home;

/// A locked file, which the kernel unlocks however the command ends.
pub(crate) struct Attendance {
    pub id: String,
    path: PathBuf,
    _lock: File,
}

impl Attendance {
    /// `terms`: the command's options. Without its file, the transfer is only named next time.
    pub fn begin(home: &Home, id: &str, terms: &str) -> Option<Self> {
        let path = home.attended().join(id);
        let mut file = File::create(&path).ok()?;
        file.try_lock().ok()?;
        file.write_all(disguised(home, terms)?.as_bytes()).ok()?;
        Some(Self { id: id.into(), path, _lock: file })
    }

    /// Takes hold of those that were begun on these terms, and that nobody follows now.
    pub fn abandoned(home: &Home, terms: &str) -> Vec<Self> {
        let Some(terms) = disguised(home, terms) else { return Vec::new() };
        let hold = |entry: fs::DirEntry| {
            let (path, mut found) = (entry.path(), String::new());
            let mut file = File::options().read(true).write(true).open(&path).ok()?;
            file.read_to_string(&mut found).ok().filter(|_| found == terms)?;
            file.try_lock().ok()?;
            Some(Self { id: entry.file_name().into_string().ok()?, path, _lock: file })
        };
        fs::read_dir(home.attended()).into_iter().flatten().flatten().filter_map(hold).collect()
    }

    /// Call when the transfer is not to be taken up again.
    pub fn end(self) {
        fs::remove_file(self.path).ok();
    }
}

/// They may name a folder, so a locked home keeps only their MAC.
fn disguised(home: &Home, terms: &str) -> Option<String> {
    let mac = |vault: super::Vault| vault.key_for("attended").mac(&[terms.as_bytes()]).to_string();
    Some(home.vault().ok()?.map_or(terms.into(), mac))
}
