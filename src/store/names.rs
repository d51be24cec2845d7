//! Turning the name that a sender chose into one that is safe to create.

use unicode_normalization::UnicodeNormalization;

use crate::protocol::text::is_deceptive;

const MAX_NAME_BYTES: usize = 255;
const MAX_EXTENSION_BYTES: usize = 16;

/// What the receiving file system does with names.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Rules {
    /// It forbids what Windows does, as on most memory sticks and network shares.
    pub is_strict: bool,
    /// It takes some names that differ only in case or Unicode normalisation to be the same.
    pub folds: bool,
}

impl Rules {
    /// A single path component, with no characters that could disguise it.
    pub fn safe_name(self, offered: &[u8]) -> String {
        let is_forbidden = |c: char| {
            matches!(c, '/' | '\\') || is_deceptive(c) || (self.is_strict && "<>:\"|?*".contains(c))
        };
        let mut name = String::new();
        for run in offered.utf8_chunks() {
            name.extend(run.valid().chars().map(|c| if is_forbidden(c) { '_' } else { c }));
            name.extend(run.invalid().iter().map(|_| '_'));
        }
        if self.is_strict && is_short_name(&name) {
            name = name.replace('~', "_");
        }
        if matches!(name.as_str(), "" | "." | "..") {
            name = "file".into();
        }
        if self.is_strict && is_device(&name) {
            name.insert(0, '_');
        }
        name = numbered(&name, 0);
        if self.is_strict && name.ends_with(['.', ' ']) {
            name.replace_range(name.len() - 1.., "_");
        }
        name
    }

    /// A key that is the same for any two names that would be one file.
    pub fn identity(self, name: &str) -> String {
        match self.folds {
            true => {
                name.nfd().flat_map(char::to_uppercase).flat_map(char::to_lowercase).nfd().collect()
            }
            false => name.into(),
        }
    }
}

/// For `attempt` 1 and up, `name (attempt).ext`; cut to the length that file systems take.
pub(super) fn numbered(name: &str, attempt: u32) -> String {
    let dot = name.rfind('.').filter(|dot| *dot > 0 && name.len() - dot <= MAX_EXTENSION_BYTES);
    let (stem, extension) = name.split_at(dot.unwrap_or(name.len()));
    let counter = if attempt == 0 { String::new() } else { format!(" ({attempt})") };
    let room = MAX_NAME_BYTES - counter.len() - extension.len();
    format!("{}{counter}{extension}", &stem[..stem.floor_char_boundary(room)])
}

/// As `REPORT~1.TXT`, which Windows may have given to another file as its second name.
fn is_short_name(name: &str) -> bool {
    let (stem, extension) = name.split_once('.').unwrap_or((name, ""));
    let is_counter = |(_, counter): (&str, &str)| counter.parse::<u32>().is_ok();
    stem.chars().count() <= 8
        && extension.chars().count() <= 3
        && stem.rsplit_once('~').is_some_and(is_counter)
}

fn is_device(name: &str) -> bool {
    let stem = name.split('.').next().unwrap_or_default().trim_end().to_ascii_uppercase();
    let port = stem.strip_prefix("COM").or(stem.strip_prefix("LPT"));
    matches!(stem.as_str(), "CON" | "PRN" | "AUX" | "NUL" | "CONIN$" | "CONOUT$")
        || port.is_some_and(|number| {
            number.chars().count() == 1 && number.chars().all(char::is_numeric)
        })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_name_leaves_the_folder_or_deceives_a_terminal() {
        for (offered, safe) in [
            ("résumé 2026.pdf".as_bytes(), "résumé 2026.pdf"),
            (b"../x", ".._x"),
            (b"/etc/passwd", "_etc_passwd"),
            (b"..\\x", ".._x"),
            (b"..", "file"),
            (b"", "file"),
            (b"caf\xe9.txt", "caf_.txt"),
            (b"a\0b\n\x1b[2J", "a_b__[2J"),
            ("cat\u{202e}gpj.exe".as_bytes(), "cat_gpj.exe"),
        ] {
            assert_eq!(Rules::default().safe_name(offered), safe);
        }
    }

    #[test]
    fn what_windows_forbids_is_changed_only_where_it_is_forbidden() {
        let strict = Rules { is_strict: true, folds: true };
        for (offered, safe) in [
            ("con.txt", "_con.txt"),
            ("LPT1", "_LPT1"),
            ("a:b", "a_b"),
            ("a.", "a_"),
            ("come", "come"),
            ("conin$", "_conin$"),
            ("COM\u{b2}.txt", "_COM\u{b2}.txt"),
            ("REPORT~1.TXT", "REPORT_1.TXT"),
            ("notes~draft", "notes~draft"),
        ] {
            assert_eq!(strict.safe_name(offered.as_bytes()), safe);
            assert_eq!(Rules::default().safe_name(offered.as_bytes()), offered);
        }
    }

    #[test]
    fn a_counter_keeps_the_extension_and_the_length() {
        assert_eq!(numbered("a.txt", 2), "a (2).txt");
        assert_eq!(numbered(".profile", 1), ".profile (1)");
        let longest = format!("{}x.txt", "é".repeat(125));
        assert_eq!(numbered(&longest, 0), longest);
        assert_eq!(numbered(&longest, 1), format!("{} (1).txt", "é".repeat(123)));
    }
}
