//! The files being sent. They are read where they are. Only their names and bytes travel, unless their
//! sender asks for attributes too.

use std::ffi::OsString;
use std::fs::{self, File, Metadata};
use std::io::{self, ErrorKind as Kind, Read};
use std::path::{Path, PathBuf};

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::remedy::Remedy;
use super::vault::{Pouch, Vault};
use super::{Home, attributes};
use crate::platform::files::{self, FileExt, identity, is_mount_point, path_from};
use crate::protocol::endpoint::transfer::summary::MAX_TOP_ENTRIES;
use crate::protocol::endpoint::transfer::summary::{
    MAX_DEPTH, MAX_ENTRIES, MAX_PATH_LEN, MAX_SIZE,
};
use crate::protocol::endpoint::transfer::{CHUNK_LEN, Flaw, Manifest, ManifestBuilder, chunk_span};
use crate::protocol::endpoint::transfer::{Place, Trouble, span_len};
use crate::protocol::error::{Error, ErrorKind, Explain, Result};
use crate::protocol::proto::{Attributes, Volume};

const MAX_LISTED: usize = 1000;
const MAX_VOLUMES: usize = 256;

/// A path that the user named.
pub(crate) struct Root {
    /// With no symbolic link in it. One that the user names is followed; none inside a folder is.
    pub path: PathBuf,
    name: OsString,
}

/// What is in the folders, but is not sent.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct LeftOut {
    /// The first thousand paths, each with the reason.
    pub listed: Vec<(String, String)>,
    pub count: u64,
}

/// All that is to be sent, in the manifest's order.
#[derive(Default)]
pub(crate) struct Survey {
    found: Vec<Found>,
    roots: Vec<PathBuf>,
    volumes: Vec<Volume>,
    pub size: u64,
    pub left_out: LeftOut,
    pub keeps_attributes: bool,
    vault: Option<Vault>,
}

struct Found {
    name: OsString,
    depth: usize,
    /// A folder has none.
    size: Option<u64>,
    /// In a pouch, where the disk does not know them.
    attributes: Option<Attributes>,
}

impl Root {
    pub fn find(given: &Path) -> Result<Self> {
        let find = || {
            let path = fs::canonicalize(given).map_err(|error| with_hint(given, error))?;
            check(&path, &path.symlink_metadata()?)?;
            let name = given.file_name().or(path.file_name()).unwrap_or("root".as_ref()).into();
            io::Result::Ok(Self { path, name })
        };
        find().explain(ErrorKind::BadPath, failure(given))
    }
}

impl Survey {
    pub fn of(paths: &[PathBuf], home: &Home) -> Result<Self> {
        if paths.is_empty() {
            return Err("no path was given").explain(ErrorKind::BadPath, "cannot send");
        }
        if paths.len() > MAX_TOP_ENTRIES {
            return Err(refusal(&paths[0], Flaw::TopEntries));
        }
        let keys = identity(&home.state()).ok();
        let mut survey = Self { vault: home.vault()?, ..Self::default() };
        for given in paths {
            if let Some((pouch, inner)) = survey.vault.as_ref().and_then(|vault| vault.find(given))
            {
                survey.list(&pouch, inner).explain(ErrorKind::BadPath, failure(given))?;
                survey.roots.push(given.clone());
                continue;
            }
            let Root { mut path, name } = Root::find(given)?;
            // The same path twice is a slip, as in `send *.txt notes.txt`.
            if survey.roots.contains(&path) {
                continue;
            }
            let (before, path_len) = (survey.found.len(), name.len());
            survey.roots.push(path.clone());
            survey.note_volume(&path);
            survey.walk(&mut path, name, (0, path_len), keys).map_err(|f| refusal(given, f))?;
            if survey.found.len() == before {
                let reason = survey.left_out.listed.pop().unwrap_or_default().1;
                return Err(reason).explain(ErrorKind::BadPath, failure(given));
            }
        }
        Ok(survey)
    }

    pub fn place(&self) -> Place {
        Place { volumes: self.volumes[..].into(), ..Place::at(&self.roots[..]) }
    }

    /// `go_on` is told how much has been read, and stops the work by returning false.
    pub fn hash(
        &self,
        id: [u8; 16],
        is_note: bool,
        go_on: impl Fn(u64) -> bool,
    ) -> Result<Manifest> {
        let (mut builder, mut buffer) = (ManifestBuilder::default(), vec![0; CHUNK_LEN]);
        let (mut roots, mut folders, mut done) = (self.roots.iter(), Vec::<PathBuf>::new(), 0);
        for Found { name, depth, size, attributes } in &self.found {
            folders.truncate(*depth);
            let inner = folders.last().map(|folder| folder.join(name));
            let path = inner.or_else(|| roots.next().cloned()).unwrap_or_default();
            let sealed = self.vault.as_ref().and_then(|vault| vault.find(&path));
            let mut read = |size: u64| {
                let file: Box<dyn Read> = match &sealed {
                    Some((pouch, inner)) => Box::new(pouch.read(inner, size)?.reader()),
                    None => Box::new(open(&path, size)?),
                };
                let mut file = file.take(size + 1);
                while let count @ 1.. = file.read(&mut buffer)? {
                    builder.push(&buffer[..count]);
                    done += count as u64;
                    go_on(done).then_some(()).ok_or(io::ErrorKind::Interrupted)?;
                }
                let changed = || io::Error::other("it changed while it was being read");
                (file.limit() == 1).then_some(()).ok_or_else(changed)
            };
            size.map(&mut read).transpose().explain(ErrorKind::BadPath, failure(&path))?;
            if self.keeps_attributes && sealed.is_some() {
                attributes.iter().for_each(|known| builder.set_attributes(*known));
            } else if self.keeps_attributes {
                let metadata =
                    path.symlink_metadata().explain(ErrorKind::BadPath, failure(&path))?;
                builder.set_attributes(attributes::of(&metadata));
            }
            folders.extend(size.is_none().then_some(path));
            builder.add(name.as_encoded_bytes(), *depth, size.is_none());
        }
        let first = self.roots.first().cloned().unwrap_or_default();
        builder.finish(id, is_note).map_err(|flaw| refusal(&first, flaw))
    }

    /// As [`Self::walk`], for what is at `root` in a pouch.
    fn list(&mut self, pouch: &Pouch, root: &Path) -> io::Result<()> {
        let before = self.found.len();
        for (path, item) in pouch.list()? {
            let Some((name, inner)) = path.file_name().zip(path.strip_prefix(root).ok()) else {
                continue;
            };
            let (name, depth) = (name.into(), inner.components().count());
            self.size = self.size.saturating_add(item.size.unwrap_or(0));
            self.found.push(Found { name, depth, size: item.size, attributes: item.attributes });
        }
        (self.found.len() > before).then_some(()).ok_or(io::ErrorKind::NotFound.into())
    }

    fn note_volume(&mut self, path: &Path) {
        let is_new = |new: &Volume| self.volumes.len() < MAX_VOLUMES && !self.volumes.contains(new);
        self.volumes.extend(Volume::of(path).ok().filter(is_new));
    }

    fn walk(
        &mut self,
        path: &mut PathBuf,
        name: OsString,
        (depth, path_len): (usize, usize),
        keys: Option<(u64, u64)>,
    ) -> Result<(), Flaw> {
        let (size, children) = match look_at(path, keys) {
            Ok(found) => found,
            Err(reason) => {
                self.left_out.count += 1;
                if self.left_out.listed.len() < MAX_LISTED {
                    self.left_out.listed.push((path.display().to_string(), reason.to_string()));
                }
                return Ok(());
            }
        };
        if size.is_none() && is_mount_point(path).is_ok_and(|is_so| is_so) {
            self.note_volume(path);
        }
        self.size = self.size.saturating_add(size.unwrap_or(0));
        self.found.push(Found { name, depth, size, attributes: None });
        Flaw::Size.unless(self.size <= MAX_SIZE)?;
        Flaw::Entries.unless((self.found.len() + children.len()) as u64 <= MAX_ENTRIES)?;
        Flaw::Depth.unless(depth + usize::from(size.is_none()) <= MAX_DEPTH)?;
        Flaw::Path.unless(path_len <= MAX_PATH_LEN)?;
        for child in children {
            let place = (depth + 1, path_len + 1 + child.len());
            path.push(&child);
            self.walk(path, child, place, keys)?;
            path.pop();
        }
        Ok(())
    }
}

/// Only content that has changed on the very disk that held it is lasting trouble.
pub(crate) fn read_chunk(
    vault: Option<&Vault>,
    place: &Place,
    manifest: &Manifest,
    chunk: u64,
) -> Result<Bytes, Trouble> {
    let (mut data, mut absence) =
        (vec![0; span_len(&chunk_span(chunk, manifest.summary.size))], None);
    for part in manifest.parts(chunk) {
        let (root, lineage) = manifest.lineage(part.entry);
        let mut path = place.paths.get(root).cloned().unwrap_or_default();
        path.extend(lineage[1..].iter().map(|(_, name)| path_from(name)));
        let (buffer, size, offset) = (&mut data[part.in_chunk], part.file_size, part.offset);
        let read = match vault.and_then(|vault| vault.find(&path)) {
            Some((pouch, inner)) => {
                pouch.read(inner, size).and_then(|file| file.read_exact_at(buffer, offset))
            }
            None => open(&path, size).and_then(|file| file.read_exact_at(buffer, offset)),
        };
        let passing =
            |error: io::Error| Trouble::Passing(format!("cannot read {}: {error}", path.display()));
        let mut volumes = place.volumes.iter().filter(|volume| path.starts_with(volume.mount()));
        let absent = volumes.find(|volume| !volume.is_present());
        absence = absence.or(absent.map(|volume| passing(volume.absence())));
        let Err(error) = read else { continue };
        let is_changed =
            matches!(error.kind(), Kind::NotFound | Kind::NotADirectory | Kind::IsADirectory)
                || error.raw_os_error().is_none();
        // With no disk on record, a file that is gone may come back.
        let may_pass = (error.kind() == Kind::NotFound && place.volumes.is_empty())
            || (!is_changed && Remedy::of(&error) == Remedy::Wait);
        return Err(absence.unwrap_or_else(|| match may_pass {
            true => passing(error),
            false => Trouble::Lasting(format!("{}: {error}", path.display())),
        }));
    }
    // The same bytes on another disk serve as well.
    absence.filter(|_| !manifest.matches(chunk, &data)).map_or(Ok(data.into()), Err)
}

/// For a path that is not there: if it is one that is, with what copying leaves on it, says so.
pub(crate) fn with_hint(given: &Path, error: io::Error) -> io::Error {
    let text = given.to_string_lossy();
    let text = crate::protocol::text::bare(&text);
    let from_url = text.strip_prefix("file://").map(|path| path.replace("%20", " "));
    match from_url
        .into_iter()
        .chain([text.replace("\\ ", " ")])
        .find(|path| Path::new(path).exists())
    {
        Some(meant) if !given.exists() => {
            io::Error::other(format!("{error}; did you mean {meant}?"))
        }
        _ => error,
    }
}

/// A file's size, or a folder's names in order. `keys` is the folder that must never be sent.
fn look_at(path: &Path, keys: Option<(u64, u64)>) -> io::Result<(Option<u64>, Vec<OsString>)> {
    let metadata = path.symlink_metadata()?;
    check(path, &metadata)?;
    if metadata.is_file() {
        return Ok((Some(metadata.len()), Vec::new()));
    }
    if keys == Some(identity(path)?) {
        return Err(io::Error::other("it holds this device's keys"));
    }
    let entries = fs::read_dir(path)?.take(MAX_ENTRIES as usize);
    let mut names = entries.map(|entry| Ok(entry?.file_name())).collect::<io::Result<Vec<_>>>()?;
    names.sort();
    Ok((None, names))
}

fn check(path: &Path, metadata: &Metadata) -> io::Result<()> {
    if metadata.is_symlink() {
        return Err(io::Error::other("it is a symbolic link"));
    }
    if !metadata.is_file() && !metadata.is_dir() {
        let problem =
            "it is a pipe, a socket or a device; for what it gives, use `spores send - < PATH`";
        return Err(io::Error::other(problem));
    }
    files::check_readable(path)
}

fn open(path: &Path, offered_size: u64) -> io::Result<File> {
    let file = files::open_source(path)?;
    match file.metadata()?.len() {
        size if size == offered_size => Ok(file),
        size => Err(io::Error::other(format!("it had {offered_size} bytes and now has {size}"))),
    }
}

fn failure(path: &Path) -> String {
    format!("cannot send {}", path.display())
}

fn refusal(path: &Path, flaw: Flaw) -> Error {
    Error::new(ErrorKind::Limit, format!("{}: {flaw}", failure(path)))
}
