//! Reads typed fields out of YAML mappings, reporting each mistake and carrying on.

use std::{sync::Arc, time::Duration};

use serde_json::{Map, Number, Value as Json};

use super::{
    Diagnostics, Place,
    diagnostic::hint,
    yaml::{Value, Yaml},
};
use crate::{algorithm::Limit, duration};

/// Envoy refuses replies that nest past 100 messages, and a level of metadata takes three.
const MAX_METADATA_DEPTH: usize = 24;

/// One kind of mapping, and the fields that it takes.
pub(super) struct Shape {
    pub name: &'static str,
    pub fields: &'static [&'static str],
}

/// A field's name, and a value that is not null.
#[derive(Clone, Copy)]
pub(super) struct Field<'y> {
    pub name: &'y str,
    pub value: &'y Yaml<'y>,
}

pub(super) struct Fields<'y> {
    present: Vec<Field<'y>>,
    /// What unknown fields were probably meant to be. Their absence is the same mistake.
    misspelt: Vec<&'static str>,
}

impl<'y> Fields<'y> {
    pub fn get(&self, name: &str) -> Option<Field<'y>> {
        self.present
            .iter()
            .rfind(|field| field.name == name)
            .copied()
            .filter(|field| !matches!(field.value.value, Value::Null))
    }

    pub fn is_misspelt(&self, name: &str) -> bool {
        self.misspelt.contains(&name)
    }
}

pub(super) struct Reader<'d> {
    pub file: Arc<str>,
    pub diagnostics: &'d mut Diagnostics,
}

impl Reader<'_> {
    pub fn place(&self, node: &Yaml) -> Place {
        Place {
            file: self.file.clone(),
            line: node.at.line,
            column: node.at.column,
        }
    }

    pub fn error(&mut self, node: &Yaml, message: impl AsRef<str>) {
        self.diagnostics.error(&self.place(node), message);
    }

    fn warn(&mut self, node: &Yaml, message: impl AsRef<str>) {
        self.diagnostics.warn(&self.place(node), message);
    }

    fn expected<T>(&mut self, field: Field, wanted: &str) -> Option<T> {
        self.error(
            field.value,
            format!(
                "`{}` is {}, but must be {wanted}",
                field.name,
                field.value.describe()
            ),
        );
        None
    }

    /// The fields of a mapping. One that belongs to a shape among `others` is only a warning.
    pub fn mapping<'y>(
        &mut self,
        node: &'y Yaml<'y>,
        shape: &Shape,
        others: &[&Shape],
    ) -> Option<Fields<'y>> {
        let Some(entries) = node.entries() else {
            let (name, found, first) = (
                shape.name,
                node.describe(),
                shape.fields.first().unwrap_or(&""),
            );
            self.error(
                node,
                format!("{name} must be a mapping, with fields such as `{first}: …`, but this is {found}"),
            );
            return None;
        };
        let mut fields = Fields {
            present: Vec::with_capacity(entries.len()),
            misspelt: Vec::new(),
        };
        let mut stated = 0u64;
        for (key, value, merged) in entries {
            let Some(name) = key.text() else {
                self.error(
                    key,
                    format!(
                        "a field's name must be text, but this is {}",
                        key.describe()
                    ),
                );
                continue;
            };
            if let Some(index) = shape.fields.iter().position(|field| *field == name) {
                if !merged && stated & (1 << index) != 0 {
                    self.warn(key, format!("`{name}` is repeated; the last one wins"));
                }
                stated |= u64::from(!merged) << index;
                fields.present.push(Field { name, value });
            } else if let Some(home) = others.iter().find(|other| other.fields.contains(&name)) {
                self.warn(
                    key,
                    format!(
                        "`{name}` has no effect in {}; it belongs in {}",
                        shape.name, home.name
                    ),
                );
            } else {
                fields
                    .misspelt
                    .extend(super::nearest(name.trim(), shape.fields.iter().copied()));
                let advice = if name.contains(|c: char| c.is_whitespace() && c != ' ') {
                    "; it holds a non-breaking or other special space, and YAML is indented with plain spaces".into()
                } else {
                    hint(name, shape.fields)
                };
                self.error(key, format!("unknown field `{name}`{advice}"));
            }
        }
        Some(fields)
    }

    pub fn list<'y>(&mut self, field: Option<Field<'y>>) -> &'y [Yaml<'y>] {
        let Some(field) = field else { return &[] };
        match &field.value.value {
            Value::List(items) => items,
            _ => self
                .expected(field, "a list, with `- ` before each item")
                .unwrap_or_default(),
        }
    }

    pub fn text<'y>(&mut self, field: Field<'y>) -> Option<&'y str> {
        let text = field.value.text().or_else(|| {
            self.expected(field, "text; put it in quotes if it starts with `{` or `[`")
        })?;
        if matches!(field.value.value, Value::Plain(_)) && text.starts_with(['“', '‘', '„']) {
            self.error(
                field.value,
                format!(
                    "`{}` starts with a curly quote, which YAML takes as part of the text; use straight quotes",
                    field.name
                ),
            );
        } else if matches!(field.value.value, Value::Plain(_)) && text.trim() != text {
            self.warn(
                field.value,
                format!(
                    "`{}` starts or ends with a non-breaking space, which is part of the text",
                    field.name
                ),
            );
        }
        Some(text)
    }

    /// The text of a field that must be present and not empty.
    pub fn required<'y>(
        &mut self,
        owner: &Yaml,
        fields: &Fields<'y>,
        name: &str,
    ) -> Option<&'y str> {
        match fields.get(name).map(|field| self.text(field)) {
            Some(Some("")) | None if !fields.is_misspelt(name) => {
                self.error(owner, format!("`{name}` is missing or empty"));
                None
            }
            text => text.flatten(),
        }
    }

    pub fn flag(&mut self, field: Option<Field>) -> bool {
        field
            .and_then(|field| {
                field
                    .value
                    .text()
                    .and_then(boolean)
                    .or_else(|| self.expected(field, "true or false"))
            })
            .unwrap_or(false)
    }

    pub fn count(&mut self, field: Field) -> Option<u64> {
        let number = match &field.value.value {
            Value::Plain(text) => integer(text),
            Value::Quoted(text) => text.trim().replace('_', "").parse().ok(),
            _ => None,
        };
        let Some(count) = number
            .and_then(|number| u64::try_from(number).ok())
            .filter(|count| *count <= Limit::MAX_REQUESTS)
        else {
            return self.expected(
                field,
                &format!(
                    "a whole number from 0 to {}, with no comma, dot or space",
                    Limit::MAX_REQUESTS
                ),
            );
        };
        if field
            .value
            .text()
            .and_then(|text| text.parse::<u64>().ok())
            .is_some_and(|decimal| decimal != count)
        {
            self.warn(
                field.value,
                format!(
                    "`{}` has a leading zero, so YAML reads it as octal: {count}",
                    field.name
                ),
            );
        }
        Some(count)
    }

    pub fn duration(&mut self, field: Field) -> Option<Duration> {
        field
            .value
            .text()
            .and_then(duration::parse)
            .or_else(|| self.expected(field, duration::ACCEPTED))
    }

    pub fn choice<T: Copy>(&mut self, field: Field, choices: &[(&str, T)]) -> Option<T> {
        let text = self.text(field)?;
        let chosen = choices
            .iter()
            .find(|(name, _)| name.eq_ignore_ascii_case(text));
        if chosen.is_none() {
            let names: Vec<_> = choices.iter().map(|(name, _)| *name).collect();
            self.error(
                field.value,
                format!("unknown {} `{text}`{}", field.name, hint(text, &names)),
            );
        }
        chosen.map(|(_, choice)| *choice)
    }

    pub fn metadata(&mut self, field: Field) -> Option<Map<String, Json>> {
        match self.json(field.value, 0) {
            Json::Object(fields) => Some(fields),
            _ => self.expected(field, "a mapping"),
        }
    }

    fn json(&mut self, node: &Yaml, depth: usize) -> Json {
        if depth > MAX_METADATA_DEPTH {
            self.error(
                node,
                format!(
                    "`metadata` is nested too deep: the depth limit is {MAX_METADATA_DEPTH} levels"
                ),
            );
            return Json::Null;
        }
        match &node.value {
            Value::Null => Json::Null,
            Value::Quoted(text) => text.as_ref().into(),
            Value::Plain(text) => {
                let number = integer(text)
                    .map(|whole| whole as f64)
                    .or_else(|| text.parse().ok());
                let typed = boolean(text)
                    .map(Json::Bool)
                    .or_else(|| number.and_then(Number::from_f64).map(Json::Number));
                typed.unwrap_or_else(|| text.as_ref().into())
            }
            Value::List(items) => items
                .iter()
                .map(|item| self.json(item, depth + 1))
                .collect(),
            Value::Map(_) => {
                let mut fields = Map::new();
                for (key, value, _) in node.entries().unwrap_or_default() {
                    match key.text() {
                        Some(name) => _ = fields.insert(name.into(), self.json(value, depth + 1)),
                        None => self.error(
                            key,
                            format!(
                                "a name in `metadata` must be text, but this is {}",
                                key.describe()
                            ),
                        ),
                    }
                }
                Json::Object(fields)
            }
        }
    }
}

/// A boolean of YAML 1.1.
fn boolean(text: &str) -> Option<bool> {
    match text {
        "y" | "Y" | "yes" | "Yes" | "YES" | "true" | "True" | "TRUE" | "on" | "On" | "ON" => {
            Some(true)
        }
        "n" | "N" | "no" | "No" | "NO" | "false" | "False" | "FALSE" | "off" | "Off" | "OFF" => {
            Some(false)
        }
        _ => None,
    }
}

/// An integer of YAML 1.1, where a leading zero means octal.
fn integer(text: &str) -> Option<i128> {
    let (sign, digits) = text
        .strip_prefix('-')
        .map_or((1, text.strip_prefix('+').unwrap_or(text)), |rest| {
            (-1, rest)
        });
    let digits = digits
        .starts_with(|c: char| c.is_ascii_digit())
        .then(|| digits.replace('_', ""))?;
    let (radix, digits) = match digits.split_at_checked(2) {
        Some(("0x" | "0X", rest)) => (16, rest),
        Some(("0o" | "0O", rest)) => (8, rest),
        Some(("0b" | "0B", rest)) => (2, rest),
        _ if digits.starts_with('0') => (8, digits.as_str()),
        _ => (10, digits.as_str()),
    };
    Some(sign * i128::from(u64::from_str_radix(digits, radix).ok()?))
}
