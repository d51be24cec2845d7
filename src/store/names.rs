//! Turning the name that a sender chose into one that is safe to create.

use crate::text::is_deceptive;

const MAX_NAME_BYTES: usize = 255;
const MAX_EXTENSION_BYTES: usize = 16;

/// A single path component that shows as what it is. For `attempt` 1 and up, `name (attempt).ext`.
pub(crate) fn safe_name(offered: &str, attempt: u32) -> String {
    let tame = |c| if matches!(c, '/' | '\\') || is_deceptive(c) { '_' } else { c };
    let mut name: String = offered.chars().map(tame).collect();
    if matches!(name.as_str(), "" | "." | "..") {
        name = "file".into();
    }
    let dot = name.rfind('.').filter(|dot| *dot > 0 && name.len() - dot <= MAX_EXTENSION_BYTES);
    let (stem, extension) = name.split_at(dot.unwrap_or(name.len()));
    let counter = if attempt == 0 { String::new() } else { format!(" ({attempt})") };
    let room = MAX_NAME_BYTES - counter.len() - extension.len();
    format!("{}{counter}{extension}", &stem[..stem.floor_char_boundary(room)])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_name_leaves_the_folder_or_deceives_a_terminal() {
        for (offered, safe) in [
            ("résumé 2026.pdf", "résumé 2026.pdf"),
            ("../x", ".._x"),
            ("/etc/passwd", "_etc_passwd"),
            ("..\\x", ".._x"),
            ("..", "file"),
            ("", "file"),
            ("a\0b\n\x1b[2J", "a_b__[2J"),
            ("cat\u{202e}gpj.exe", "cat_gpj.exe"),
        ] {
            assert_eq!(safe_name(offered, 0), safe);
        }
    }

    #[test]
    fn a_counter_keeps_the_extension_and_the_length() {
        assert_eq!(safe_name("a.txt", 2), "a (2).txt");
        assert_eq!(safe_name(".profile", 1), ".profile (1)");
        let longest = format!("{}x.txt", "é".repeat(125));
        assert_eq!(safe_name(&longest, 0), longest);
        assert_eq!(safe_name(&longest, 1), format!("{} (1).txt", "é".repeat(123)));
    }
}
