//! Renames a stat and gives it tags, for DogStatsD.

use regex::{Captures, Regex};

#[derive(Clone, Debug)]
pub(crate) struct Mogrifier {
    pattern: Regex,
    name: Template,
    tags: Vec<(String, Template)>,
}

#[derive(Clone, Debug)]
enum Piece {
    Text(String),
    Group(usize),
}

/// Text with `$n` for a group. Unlike in a regex's own replacement, letters may follow the number.
#[derive(Clone, Debug)]
struct Template(Vec<Piece>);

impl Template {
    fn parse(text: &str) -> Self {
        let mut parts = text.split('$');
        let mut pieces = vec![Piece::Text(parts.next().unwrap_or_default().into())];
        for part in parts {
            let digits = part.bytes().take_while(u8::is_ascii_digit).count();
            let (number, rest) = part.split_at(digits);
            match number.parse() {
                Ok(group) => pieces.extend([Piece::Group(group), Piece::Text(rest.into())]),
                Err(_) => pieces.push(Piece::Text(format!("${part}"))),
            }
        }
        Self(pieces)
    }

    fn groups(&self) -> impl Iterator<Item = usize> {
        self.0.iter().filter_map(|piece| match piece {
            Piece::Group(group) => Some(*group),
            Piece::Text(_) => None,
        })
    }

    fn expand(&self, captures: &Captures) -> String {
        let mut expanded = String::new();
        for piece in &self.0 {
            match piece {
                Piece::Text(text) => expanded += text,
                Piece::Group(group) if *group >= captures.len() => expanded += &format!("${group}"),
                Piece::Group(group) => expanded.extend(captures.get(*group).map(<&str>::from)),
            }
        }
        expanded
    }
}

impl Mogrifier {
    pub fn new(pattern: Regex, name: &str, tags: Vec<(String, String)>) -> Self {
        let tags = tags
            .into_iter()
            .map(|(key, value)| (key, Template::parse(&value)));
        Self {
            pattern,
            name: Template::parse(name),
            tags: tags.collect(),
        }
    }

    /// A `$n` for which the pattern has no group. It is sent as it is written, as in the reference.
    pub fn missing_group(&self) -> Option<usize> {
        let templates = self.tags.iter().map(|(_, value)| value).chain([&self.name]);
        let mut groups = templates.flat_map(Template::groups);
        groups.find(|group| *group >= self.pattern.captures_len())
    }

    pub(super) fn apply(&self, stat: &str) -> Option<(String, Vec<(String, String)>)> {
        let captures = self.pattern.captures(stat)?;
        let tags = self
            .tags
            .iter()
            .map(|(key, value)| (key.clone(), value.expand(&captures)));
        Some((self.name.expand(&captures), tags.collect()))
    }
}
