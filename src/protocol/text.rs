//! Text from outside: decoding it as people save it, and showing it as nothing but text.

/// Decodes UTF-8 or UTF-16, with or without a byte-order mark.
///
/// Bytes that are neither become U+FFFD, so that prose around a ticket may be in any code page.
pub(crate) fn decode(bytes: &[u8]) -> String {
    let utf16 = |bytes: &[u8], unit: fn([u8; 2]) -> u16| {
        let units: Vec<u16> = bytes.as_chunks().0.iter().copied().map(unit).collect();
        String::from_utf16_lossy(&units)
    };
    match bytes {
        [0xef, 0xbb, 0xbf, rest @ ..] => String::from_utf8_lossy(rest).into_owned(),
        [0xff, 0xfe, rest @ ..] => utf16(rest, u16::from_le_bytes),
        [0xfe, 0xff, rest @ ..] => utf16(rest, u16::from_be_bytes),
        [1..=255, 0, ..] => utf16(bytes, u16::from_le_bytes),
        [0, 1..=255, ..] => utf16(bytes, u16::from_be_bytes),
        _ => String::from_utf8_lossy(bytes).into_owned(),
    }
}

/// A word without what copying it from a message leaves on it: quotes, brackets, punctuation at its
/// end, and characters that do not show.
pub(crate) fn bare(text: &str) -> &str {
    let is_wrapping = |c: char| {
        c.is_whitespace()
            || is_deceptive(c)
            || "\"'`<>()\u{2018}\u{2019}\u{201c}\u{201d}\u{201e}\u{ab}\u{bb}\u{200b}\u{feff}"
                .contains(c)
    };
    text.trim_start_matches(is_wrapping).trim_end_matches(|c| is_wrapping(c) || ".,;!?".contains(c))
}

/// Whether a terminal would obey this character, or reorder its neighbours, instead of showing it.
pub(crate) fn is_deceptive(character: char) -> bool {
    character.is_control()
        || matches!(
            character,
            '\u{61c}' | '\u{200e}' | '\u{200f}' | '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}'
        )
}

/// The text with its deceptive characters spelt out.
pub(crate) fn printable(text: impl std::fmt::Display) -> String {
    let mut shown = String::new();
    for character in text.to_string().chars() {
        if is_deceptive(character) {
            shown.extend(character.escape_default());
        } else {
            shown.push(character);
        }
    }
    shown
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_usual_encoding_gives_the_same_text() {
        let little: Vec<u8> = "a = é".encode_utf16().flat_map(u16::to_le_bytes).collect();
        let big: Vec<u8> = "a = é".encode_utf16().flat_map(u16::to_be_bytes).collect();
        let marked = [[&[0xff, 0xfe], &little[..]].concat(), [&[0xfe, 0xff], &big[..]].concat()];
        for bytes in [little, big, "\u{feff}a = é".into(), "a = é".into()].iter().chain(&marked) {
            assert_eq!(decode(bytes), "a = é");
        }
    }

    #[test]
    fn escape_codes_and_overrides_are_spelt_out() {
        assert_eq!(printable("é\x1b[2J\n\u{202e}"), "é\\u{1b}[2J\\n\\u{202e}");
    }
}
