//! The little of YAML's syntax that a written rule file needs.

use serde_json::Value;

use crate::{model::text::printable_json, yaml::boolean};

#[derive(Default)]
pub(super) struct Lines {
    pub text: String,
}

impl Lines {
    fn add(&mut self, level: usize, parts: &[&str]) {
        self.text.extend(std::iter::repeat_n("  ", level));
        self.text.extend(parts.iter().copied());
        self.text.push('\n');
    }

    pub fn heading(&mut self, level: usize, name: &str) {
        self.add(level, &[name, ":"]);
    }

    pub fn field(&mut self, level: usize, name: &str, value: &str) {
        self.add(level, &[name, ": ", value]);
    }

    pub fn item(&mut self, level: usize, value: &str) {
        self.add(level, &["- ", value]);
    }
}

/// In quotes, unless no reader could take it for anything but text.
pub(super) fn text(text: &str) -> String {
    let is_word = text.starts_with(|c: char| c.is_ascii_alphabetic() || c == '/')
        && text
            .chars()
            .all(|c| c.is_ascii_alphanumeric() || "-_./".contains(c));
    let is_typed =
        boolean(text).is_some() || text.eq_ignore_ascii_case("null") || text.parse::<f64>().is_ok();
    if is_word && !is_typed {
        return text.to_owned();
    }
    // JSON's strings are YAML's too, but for these three characters.
    printable_json(Value::from(text).to_string())
        .replace('\u{feff}', r"\ufeff")
        .replace('\u{fffe}', r"\ufffe")
        .replace('\u{ffff}', r"\uffff")
}

/// On one line.
pub(super) fn value(value: &Value) -> String {
    match value {
        Value::String(string) => text(string),
        Value::Array(items) => {
            let items = Vec::from_iter(items.iter().map(self::value));
            format!("[{}]", items.join(", "))
        }
        Value::Object(fields) => mapping(&Vec::from_iter(fields.clone())),
        other => other.to_string(),
    }
}

pub(super) fn mapping(fields: &[(impl AsRef<str>, Value)]) -> String {
    let field = |(name, it): &(_, _)| format!("{}: {}", text(AsRef::as_ref(name)), value(it));
    format!(
        "{{{}}}",
        Vec::from_iter(fields.iter().map(field)).join(", ")
    )
}
