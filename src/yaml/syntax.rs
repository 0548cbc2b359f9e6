//! Why a text is not YAML, in plain words where it shows a common slip.

use granit_parser::{ErrorKind, Marker, ScanError};

/// A number, and what it counts.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Depth(pub usize, pub &'static str);

/// Both count from 1.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Position {
    pub line: u32,
    pub column: u32,
}

impl Position {
    pub(crate) fn new(line: usize, column: usize) -> Self {
        Self {
            line: line.try_into().unwrap_or(u32::MAX),
            column: column.try_into().unwrap_or(u32::MAX),
        }
    }

    /// The position of the character at a byte offset.
    pub(crate) fn of(source: &str, offset: usize) -> Self {
        let lines = source[..offset].split('\n');
        let last = lines.clone().next_back().unwrap_or_default();
        Self::new(lines.count(), last.chars().count() + 1)
    }
}

impl From<&Marker> for Position {
    fn from(marker: &Marker) -> Self {
        Self::new(marker.line(), marker.col() + 1)
    }
}

pub(crate) struct SyntaxError {
    pub at: Position,
    pub problem: Problem,
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum Problem {
    #[error("nested too deep: the depth limit is {} {}", .0.0, .0.1)]
    TooDeep(Depth),
    #[error(
        "the file is too large: \
         with its aliases expanded it passes the limit of {0} YAML nodes"
    )]
    TooLarge(usize),
    #[error("a NUL byte: this is not a UTF-8 or UTF-16 text file")]
    Nul,
    #[error("this text is not valid UTF-8; save the file as UTF-8")]
    NotUtf8,
    #[error("this alias refers to a node that contains it")]
    CircularAlias,
    #[error("a non-breaking space after the colon; YAML needs a plain one")]
    SpaceAfterColon,
    #[error("a tab in the indentation; YAML is indented with plain spaces")]
    Tab,
    #[error(
        "a non-breaking or other special space in the indentation; \
         YAML is indented with plain spaces"
    )]
    SpecialSpace,
    #[error("a comment in a style that JSON and YAML do not have; remove it, or start it with `#`")]
    Comment,
    #[error("invalid YAML: {cause}{advice}")]
    Other { cause: String, advice: &'static str },
}

impl Problem {
    pub fn at(self, at: Position) -> SyntaxError {
        SyntaxError { at, problem: self }
    }
}

/// Finds what the parser would misread without a word.
pub(crate) fn check(source: &str) -> Result<(), SyntaxError> {
    // The parser would take a NUL for the end of the file, and drop the rest.
    if let Some(offset) = source.find('\0') {
        return Err(Problem::Nul.at(Position::of(source, offset)));
    }
    // It would take a comment for a part of the text that follows.
    match comment_in_json(source, false) {
        Some(offset) => Err(Problem::Comment.at(Position::of(source, offset))),
        None => Ok(()),
    }
}

/// Where a `//` or `/*` stands between the tokens of a JSON text.
///
/// After a colon it could be YAML's unquoted text, unless the file `has_failed` to parse as that.
fn comment_in_json(source: &str, has_failed: bool) -> Option<usize> {
    let bytes = source.as_bytes();
    let mut last_token = None;
    let mut offset = 0;
    while let Some(&byte) = bytes.get(offset) {
        let rest = &bytes[offset..];
        let mut length = 1;
        if rest.starts_with(b"//") || rest.starts_with(b"/*") {
            return (has_failed || last_token != Some(b':')).then_some(offset);
        } else if byte == b'"' {
            length = string_length(rest);
        } else if let Some(word) = ["true", "false", "null"]
            .iter()
            .find(|word| rest.starts_with(word.as_bytes()))
        {
            length = word.len();
        } else if !byte.is_ascii_whitespace() && !b"{}[]:,+-.eE0123456789".contains(&byte) {
            return None;
        }
        if !byte.is_ascii_whitespace() {
            last_token = Some(byte);
        }
        offset += length;
    }
    None
}

/// The length of the JSON string that `bytes` starts with, with its quotes.
fn string_length(bytes: &[u8]) -> usize {
    let mut offset = 1;
    while let Some(byte) = bytes.get(offset) {
        match byte {
            b'"' => break,
            b'\\' => offset += 2,
            _ => offset += 1,
        }
    }
    offset + 1
}

/// The parser's error, or a plainer one.
pub(crate) fn explain(source: &str, error: &ScanError, depth: Depth) -> SyntaxError {
    let at = Position::from(error.marker());
    if matches!(error.kind(), ErrorKind::RecursionLimitExceeded) {
        return Problem::TooDeep(depth).at(at);
    }
    if let Some(offset) = comment_in_json(source, true) {
        return Problem::Comment.at(Position::of(source, offset));
    }
    // The parser may notice a line early or late.
    let index = (at.line as usize).saturating_sub(1);
    let nearby = source.lines().enumerate().skip(index.saturating_sub(1));
    for (index, text) in nearby.take(3) {
        if let Some((column, problem)) = slip_in(text) {
            return problem.at(Position::new(index + 1, column + 1));
        }
    }
    let line = source.lines().nth(index).unwrap_or_default();
    let advice = if line.starts_with("```") {
        "; remove this Markdown fence"
    } else if line.contains(": *") {
        "; if a value starts with `*`, put it in quotes"
    } else {
        ""
    };
    let cause = error.info().to_string();
    Problem::Other { cause, advice }.at(at)
}

/// A common slip in one line, and how many characters come before it.
fn slip_in(line: &str) -> Option<(usize, Problem)> {
    if let Some((before, _)) = line.split_once(":\u{a0}") {
        return Some((before.chars().count() + 1, Problem::SpaceAfterColon));
    }
    let text = line.trim_start_matches(' ');
    let problem = match text.chars().next()? {
        '\t' => Problem::Tab,
        c if c.is_whitespace() => Problem::SpecialSpace,
        _ if text.starts_with("//") || text.starts_with("/*") => Problem::Comment,
        _ => return None,
    };
    Some((line.len() - text.len(), problem))
}
