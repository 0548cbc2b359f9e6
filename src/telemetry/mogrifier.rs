//! Renames a stat and gives it tags, for DogStatsD.

use regex::{Captures, Regex};

#[derive(Clone, Debug)]
pub(crate) struct Mogrifier {
    pattern: Regex,
    name: String,
    tags: Vec<(String, String)>,
}

/// Splits a template at each `$n`. Unlike in a regex's own replacement, letters may follow the number.
fn pieces(template: &str) -> impl Iterator<Item = (Option<usize>, &str)> {
    template.split('$').enumerate().flat_map(|(index, piece)| {
        let (digits, rest) = piece.split_at(
            piece
                .find(|c: char| !c.is_ascii_digit())
                .unwrap_or(piece.len()),
        );
        match digits.parse() {
            _ if index == 0 => vec![(None, piece)],
            Ok(group) => vec![(Some(group), rest)],
            Err(_) => vec![(None, "$"), (None, piece)],
        }
    })
}

fn expand(template: &str, captures: &Captures) -> String {
    pieces(template)
        .flat_map(|(group, text)| {
            [
                group
                    .and_then(|group| captures.get(group))
                    .map_or("", |found| found.as_str()),
                text,
            ]
        })
        .collect()
}

impl Mogrifier {
    pub fn new(pattern: Regex, name: String, tags: Vec<(String, String)>) -> Result<Self, String> {
        let templates = tags.iter().map(|(_, value)| value).chain([&name]);
        match templates
            .flat_map(|template| pieces(template))
            .filter_map(|(group, _)| group)
            .max()
        {
            Some(group) if group >= pattern.captures_len() => Err(format!(
                "${group} is used, but the pattern has {} groups",
                pattern.captures_len() - 1
            )),
            _ => Ok(Self {
                pattern,
                name,
                tags,
            }),
        }
    }

    pub(super) fn apply(&self, stat: &str) -> Option<(String, Vec<(String, String)>)> {
        let captures = self.pattern.captures(stat)?;
        Some((
            expand(&self.name, &captures),
            self.tags
                .iter()
                .map(|(key, value)| (key.clone(), expand(value, &captures)))
                .collect(),
        ))
    }
}
