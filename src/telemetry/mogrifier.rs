//! Renames a stat and gives it tags, for DogStatsD.

use std::sync::LazyLock;

use regex::{Captures, Regex};

/// `$n` stands for a group. Unlike in a regex's own replacement, letters may follow the number.
static REFERENCE: LazyLock<Regex> =
    LazyLock::new(|| Regex::new(r"\$([0-9]+)").expect("the pattern is valid"));

/// The name and the tags' values may refer to the pattern's groups.
pub(crate) struct Mogrifier {
    pub pattern: Regex,
    pub name: String,
    pub tags: Vec<(String, String)>,
}

impl Mogrifier {
    /// A `$n` for which the pattern has no group. It is sent as it is written, as in the reference.
    pub fn missing_group(&self) -> Option<usize> {
        let templates = self.tags.iter().map(|(_, value)| value).chain([&self.name]);
        let references = templates.flat_map(|template| REFERENCE.captures_iter(template));
        let mut groups = references.filter_map(|reference| reference[1].parse().ok());
        groups.find(|group| *group >= self.pattern.captures_len())
    }

    pub(super) fn apply(&self, stat: &str) -> Option<(String, Vec<(String, String)>)> {
        let captures = self.pattern.captures(stat)?;
        let tags = self
            .tags
            .iter()
            .map(|(key, value)| (key.clone(), expand(value, &captures)));
        Some((expand(&self.name, &captures), tags.collect()))
    }
}

fn expand(template: &str, captures: &Captures) -> String {
    let text_of = |reference: &Captures| match reference[1].parse() {
        Ok(group) if group < captures.len() => captures.get(group).map_or("", Into::into).into(),
        Ok(group) => format!("${group}"),
        Err(_) => reference[0].to_owned(),
    };
    REFERENCE.replace_all(template, text_of).into_owned()
}
