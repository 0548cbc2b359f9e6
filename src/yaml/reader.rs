//! Reads typed fields out of YAML mappings.
//!
//! Each reader gives `None` for a field that is null, and also after it has reported a mistake.

use std::{fmt::Display, time::Duration};

use super::{
    Diagnostics, Origin, Place,
    suggest::{hint, nearest, suggestion},
    tree::{self, Value, Yaml},
};
use crate::{algorithm::Limit, model::duration};

/// One kind of mapping, and the fields that it takes.
pub(crate) struct MappingFields {
    pub name: &'static str,
    pub fields: &'static [&'static str],
}

#[derive(Clone, Copy)]
pub(crate) struct Field<'y> {
    pub name: &'static str,
    pub value: &'y Yaml<'y>,
    /// It came through a `<<`, so it may be stated again.
    is_merged: bool,
}

impl<'y> Field<'y> {
    /// For an item of its list, or a value of its mapping.
    pub fn with_value(self, value: &'y Yaml<'y>) -> Self {
        Self { value, ..self }
    }

    pub fn has_value(&self) -> bool {
        !self.value.is_null()
    }
}

/// The known fields of one mapping, each once.
pub(crate) struct Fields<'y> {
    present: Vec<Field<'y>>,
    /// What unknown fields were probably meant to be.
    misspelt: Vec<&'static str>,
}

impl<'y> Fields<'y> {
    /// A field that has a value.
    pub fn get(&self, name: &str) -> Option<Field<'y>> {
        self.get_or_null(name).filter(Field::has_value)
    }

    pub fn get_or_null(&self, name: &str) -> Option<Field<'y>> {
        self.iter().find(|field| field.name == name)
    }

    /// All of them, even those that are null.
    pub fn iter(&self) -> impl Iterator<Item = Field<'y>> {
        self.present.iter().copied()
    }

    pub fn is_misspelt(&self, name: &str) -> bool {
        self.misspelt.contains(&name)
    }
}

pub(crate) struct Reader<'r> {
    origin: &'r Origin,
    /// A key's options are often put beside the key, so every mapping says where they belong.
    key: &'r MappingFields,
    diagnostics: &'r mut Diagnostics,
    refuses_repeats: bool,
}

impl<'r> Reader<'r> {
    pub fn new(
        origin: &'r Origin,
        key: &'r MappingFields,
        diagnostics: &'r mut Diagnostics,
    ) -> Self {
        Self {
            origin,
            key,
            diagnostics,
            refuses_repeats: false,
        }
    }

    /// Makes a repeated field an error. Otherwise it gets a warning, and the last one wins.
    pub fn refusing_repeats(self) -> Self {
        Self {
            refuses_repeats: true,
            ..self
        }
    }

    pub fn place(&self, node: &Yaml) -> Place {
        self.origin.place(node.at)
    }

    pub fn error(&mut self, node: &Yaml, message: impl Display) {
        self.diagnostics.error(&self.place(node), message);
    }

    pub fn warn(&mut self, node: &Yaml, message: impl Display) {
        self.diagnostics.warn(&self.place(node), message);
    }

    fn repeated(&mut self, node: &Yaml, name: &str) {
        if self.refuses_repeats {
            self.error(node, format!("`{name}` is repeated; state it once"));
        } else {
            self.warn(node, format!("`{name}` is repeated; the last one wins"));
        }
    }

    /// Reports a node of the wrong kind. `message` is given the words for it.
    pub fn misplaced(&mut self, node: &Yaml, message: impl Fn(&str) -> String) {
        match node.text() {
            Some(text) => self
                .diagnostics
                .stray_text(&self.place(node), text, message),
            None => self.error(node, message(&node.describe())),
        }
    }

    /// Reports a field of the wrong type, unless it is null.
    pub fn expected(&mut self, field: Field, wanted: &str) {
        if field.has_value() {
            let message =
                |found: &str| format!("`{}` is {found}, but must be {wanted}", field.name);
            // A missing comma or line break joins the next field to this one's value.
            let may_hold_more = field
                .value
                .text()
                .is_some_and(|text| text.contains([':', '=']));
            if may_hold_more || field.name == "descriptors" {
                self.misplaced(field.value, message);
            } else {
                self.error(field.value, message(&field.value.describe()));
            }
        }
    }

    /// The fields of a mapping. One that belongs to a layout among `others` is only a warning.
    pub fn mapping<'y>(
        &mut self,
        node: &'y Yaml<'y>,
        layout: &MappingFields,
        others: &[&MappingFields],
    ) -> Option<Fields<'y>> {
        let Some(pairs) = node.pairs() else {
            let (name, first) = (layout.name, layout.fields.first().unwrap_or(&""));
            self.misplaced(node, |found| {
                format!("{name} must be a mapping, with fields such as `{first}: …`, but this is {found}")
            });
            return None;
        };
        let mut fields = Fields {
            present: Vec::with_capacity(pairs.len()),
            misspelt: Vec::new(),
        };
        for pair in pairs {
            let Some(name) = pair.name.text() else {
                let found = pair.name.describe();
                let message = format!("a field's name must be text, but this is {found}");
                self.error(pair.name, message);
                continue;
            };
            let Some(name) = layout.fields.iter().find(|known| **known == name) else {
                let meant = self.foreign_field(pair.name, name, layout, others);
                fields.misspelt.extend(meant);
                continue;
            };
            if let Some(earlier) = fields.get_or_null(name) {
                if !earlier.is_merged && !pair.is_merged {
                    self.repeated(pair.name, name);
                }
                fields.present.retain(|field| field.name != *name);
            }
            fields.present.push(Field {
                name,
                value: pair.value,
                is_merged: pair.is_merged,
            });
        }
        Some(fields)
    }

    /// Reports a field that the layout does not have. Returns the one that it may be a slip for.
    fn foreign_field(
        &mut self,
        node: &Yaml,
        name: &str,
        layout: &MappingFields,
        others: &[&MappingFields],
    ) -> Option<&'static str> {
        if let Some(home) = others.iter().find(|other| other.fields.contains(&name)) {
            let (here, there) = (layout.name, home.name);
            let or_meant = suggestion(name, layout.fields.iter().copied());
            let message =
                format!("`{name}` has no effect in {here}; it belongs in {there}{or_meant}");
            // The reference refuses `keys` too, and ignoring it could show a secret.
            if name == "keys" {
                self.error(node, message);
            } else {
                self.warn(node, message);
            }
            return None;
        }
        let run_on = name.split_once([':', '=', ' ']).map(|(first, _)| first);
        if let Some(known) = layout.fields.iter().find(|it| Some(**it) == run_on) {
            // What follows is the field's value, which may be a secret.
            let message =
                format!("unknown field `{known}…`; write a colon and a space after `{known}`");
            self.error(node, message);
            return Some(known);
        }
        let meant = nearest(name.trim(), layout.fields.iter().copied());
        let advice = if name.contains(|c: char| c.is_whitespace() && c != ' ') {
            "; it holds a non-breaking or other special space, \
             and YAML is indented with plain spaces"
                .into()
        } else if name.starts_with("//") || name.starts_with("/*") {
            "; a comment starts with `#`".into()
        } else if self.key.fields.contains(&name) {
            format!("; it belongs in {}, at the top level", self.key.name)
        } else {
            hint(name, layout.fields)
        };
        if meant.is_some() || self.key.fields.contains(&name) {
            self.error(node, format!("unknown field `{name}`{advice}"));
        } else {
            self.misplaced(node, |name| format!("unknown field {name}{advice}"));
        }
        meant
    }

    pub fn list<'y>(&mut self, field: Option<Field<'y>>) -> &'y [Yaml<'y>] {
        let Some(field) = field else { return &[] };
        if let Value::List(items) = &field.value.value {
            return items;
        }
        self.expected(field, "a list, with `- ` before each item");
        &[]
    }

    pub fn text<'y>(&mut self, field: Field<'y>) -> Option<&'y str> {
        let name = field.name;
        let text = match &field.value.value {
            Value::Quoted(text) => return Some(text),
            Value::Plain(text) => text,
            _ => {
                self.expected(field, "text; put it in quotes if it starts with `{` or `[`");
                return None;
            }
        };
        if text.starts_with(['“', '‘', '„']) {
            let message = format!(
                "`{name}` starts with a curly quote, which YAML takes as part of the text; \
                 use straight quotes"
            );
            self.error(field.value, message);
        } else if text.trim() != text {
            let message = format!(
                "`{name}` starts or ends with a non-breaking space, which is part of the text"
            );
            self.warn(field.value, message);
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
        if let Some(field) = fields.get(name) {
            let text = self.text(field)?;
            if !text.is_empty() {
                return Some(text);
            }
        }
        if !fields.is_misspelt(name) {
            self.error(owner, format!("`{name}` is missing or empty"));
        }
        None
    }

    pub fn flag(&mut self, field: Field) -> Option<bool> {
        let flag = field.value.text().and_then(tree::boolean);
        if flag.is_none() {
            self.expected(field, "true or false");
        }
        flag
    }

    pub fn is_on(&mut self, field: Field) -> bool {
        self.flag(field).unwrap_or(false)
    }

    pub fn count(&mut self, field: Field) -> Option<u64> {
        let text = field.value.text().unwrap_or_default();
        let number = match &field.value.value {
            Value::Plain(_) => tree::integer(text).and_then(|number| number.try_into().ok()),
            _ => text.trim().replace('_', "").parse().ok(),
        };
        let most = Limit::MAX_REQUESTS;
        let Some(count) = number.filter(|count| *count <= most) else {
            let wanted = format!("a whole number from 0 to {most}, with no comma, dot or space");
            self.expected(field, &wanted);
            return None;
        };
        if text.parse::<u64>().is_ok_and(|decimal| decimal != count) {
            let name = field.name;
            let message =
                format!("`{name}` has a leading zero, so YAML reads it as octal: {count}");
            self.warn(field.value, message);
        }
        Some(count)
    }

    pub fn duration(&mut self, field: Field) -> Option<Duration> {
        let duration = field.value.text().and_then(duration::parse);
        if duration.is_none() {
            self.expected(field, duration::ACCEPTED);
        }
        duration
    }

    pub fn choice<T: Copy>(&mut self, field: Field, choices: &[(&str, T)]) -> Option<T> {
        let text = self.text(field)?;
        for (name, choice) in choices {
            if name.eq_ignore_ascii_case(text) {
                return Some(*choice);
            }
        }
        let names: Vec<_> = choices.iter().map(|(name, _)| *name).collect();
        self.unknown_choice(field, text, &names);
        None
    }

    /// A text that is near none of the `names` may be a value that has lost its place.
    pub fn unknown_choice(&mut self, field: Field, text: &str, names: &[&str]) {
        let advice = hint(text, names);
        let message = |text: &str| format!("unknown {} {text}{advice}", field.name);
        if nearest(text, names.iter().copied()).is_some() {
            self.error(field.value, message(&format!("`{text}`")));
        } else {
            self.misplaced(field.value, message);
        }
    }
}
