//! Writes a client's text so that it stays text in a log and on a terminal.

use std::fmt::Write;

/// Whether it could start a new line, drive a terminal, or turn the text around it backwards.
pub(crate) fn is_unprintable(c: char) -> bool {
    c.is_control() || matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

pub(crate) fn on_one_line(text: &str) -> String {
    let mut line = String::with_capacity(text.len());
    for c in text.chars() {
        if is_unprintable(c) {
            line.extend(c.escape_default())
        } else {
            line.push(c)
        }
    }
    line
}

/// The same JSON, with the escapes that JSON itself does not demand.
pub(crate) fn printable_json(json: String) -> String {
    // Outside its strings, JSON has no unprintable character but the line break.
    let needs_escape = |c: char| is_unprintable(c) && c != '\n';
    if !json.contains(needs_escape) {
        return json;
    }
    let mut printable = String::with_capacity(json.len());
    for c in json.chars() {
        if needs_escape(c) {
            _ = write!(printable, "\\u{:04x}", u32::from(c));
        } else {
            printable.push(c);
        }
    }
    printable
}

/// "1 rule", or "2 rules".
pub(crate) fn counted(count: u64, noun: &str) -> String {
    match count {
        1 => format!("1 {noun}"),
        _ => format!("{count} {noun}s"),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const HOSTILE: &str = "é\x1b[2J\u{9b}\x7f\u{202e}\n";

    #[test]
    fn a_line_holds_nothing_that_a_terminal_obeys() {
        assert_eq!(on_one_line(HOSTILE), r"é\u{1b}[2J\u{9b}\u{7f}\u{202e}\n");
    }

    #[test]
    fn printable_json_means_the_same() {
        let json = printable_json(serde_json::to_string(HOSTILE).unwrap());
        assert!(!json.contains(is_unprintable));
        assert_eq!(serde_json::from_str::<String>(&json).unwrap(), HOSTILE);
    }
}
