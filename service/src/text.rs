//! Keeps names from outside from controlling a terminal or forging a line.
//!
//! An escape is written as in JSON, so that JSON which passes through here keeps its value.

use std::borrow::Cow;
use std::fmt::Write;

/// For a name, or anything else that must stay on one line.
pub fn escape(text: &str) -> Cow<'_, str> {
    escape_where(text, is_unsafe)
}

/// For text that is laid out with line breaks and tabs.
pub fn escape_lines(text: &str) -> Cow<'_, str> {
    escape_where(text, |it| is_unsafe(it) && !matches!(it, '\n' | '\t'))
}

/// Control characters, Unicode's line breaks, and what reverses the direction of writing.
fn is_unsafe(character: char) -> bool {
    character.is_control() || matches!(character, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

fn escape_where(text: &str, must_escape: impl Fn(char) -> bool) -> Cow<'_, str> {
    if !text.contains(&must_escape) {
        return text.into();
    }
    let mut escaped = String::new();
    for character in text.chars() {
        if must_escape(character) {
            let _ = write!(escaped, "\\u{:04x}", u32::from(character));
        } else {
            escaped.push(character);
        }
    }
    escaped.into()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_unsafe_characters_are_escaped() {
        let text = "é\"\x1b[2J\u{9b}\u{202e}\r\n\t";
        assert_eq!(escape(text), r#"é"\u001b[2J\u009b\u202e\u000d\u000a\u0009"#);
        assert!(escape_lines(text).ends_with("\\u000d\n\t"));
    }
}
