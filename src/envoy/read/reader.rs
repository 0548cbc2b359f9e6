//! Reads the messages of rate limiting strictly, as a slip in one of them turns a limit off.

use std::fmt::Display;

use super::node::{Node, spells};
use crate::{
    envoy::config::{Config, Feature, Id, Proxy},
    yaml::{Diagnostic, Diagnostics, Value, hint, nearest},
};

#[derive(Default)]
pub(super) struct Reader {
    pub config: Config,
    /// The one that is being read.
    pub proxy: Proxy,
    pub diagnostics: Diagnostics,
    ids: usize,
}

/// Whether a field that its message lacks was meant as `rate_limits`.
pub(super) fn means_rate_limits(name: &str) -> bool {
    let letters = name.to_ascii_lowercase().replace(['_', '-'], "");
    letters.starts_with('r') && strsim::osa_distance(&letters, "ratelimits") <= 2
}

impl Reader {
    pub fn new_id(&mut self) -> Id {
        self.ids += 1;
        Id(self.ids)
    }

    pub fn error(&mut self, node: Node, message: impl Display) {
        self.diagnostics.error(&node.place(), message);
    }

    pub fn warn(&mut self, node: Node, message: impl Display) {
        self.diagnostics.warn(&node.place(), message);
    }

    pub fn gap(&mut self, node: Node, message: impl Display) {
        self.proxy
            .gaps
            .push(Diagnostic::new(&node.place(), message));
    }

    /// Notes a field that not every version of Envoy has, if it is there.
    pub fn uses(&mut self, field: Option<Node>, feature: Feature) {
        let used = field.map(|field| (field.place(), feature));
        self.proxy.features.extend(used);
    }

    pub fn unknown_field(&mut self, field: Node, name: &str, owner: &str, advice: &str) {
        let message = format!("Envoy has no field `{name}` in {owner}{advice}");
        let mistake = Diagnostic::new(&field.place(), message);
        self.proxy.unknown_fields.push(mistake);
    }

    /// Reports the fields that are not `known`. Returns whether it is a mapping at all.
    pub fn message(&mut self, node: Node, owner: &str, known: &[&str]) -> bool {
        if !node.is_mapping() {
            let found = node.yaml.describe();
            self.error(node, format!("{owner} must be a mapping, but is {found}"));
            return false;
        }
        for (name, field) in node.fields() {
            if name == "@type" || known.iter().any(|it| spells(name, it)) {
                continue;
            }
            let advice = match known {
                [] => ", which has no fields".into(),
                _ => hint(name, known),
            };
            self.unknown_field(field, name, owner, &advice);
            // It is judged all the same, so that one run finds every mistake.
            if means_rate_limits(name) && known.contains(&"rate_limits") {
                self.misplaced_list(field);
            }
        }
        true
    }

    fn expected(&mut self, field: Node, name: &str, wanted: &str) {
        let found = field.yaml.describe();
        self.error(field, format!("`{name}` is {found}, but must be {wanted}"));
    }

    pub fn text<'y>(&mut self, node: Node<'y>, name: &str) -> Option<&'y str> {
        let field = node.get(name)?;
        let is_text = match &field.yaml.value {
            Value::Plain(text) => text.parse::<i32>().is_err() && text.parse::<bool>().is_err(),
            other => matches!(other, Value::Quoted(_)),
        };
        if !is_text {
            self.expected(field, name, "text; put it in quotes");
        }
        node.text(name)
    }

    /// A field that must be there. One that is misspelt has been reported already.
    pub fn present<'y>(&mut self, node: Node<'y>, name: &str) -> Option<Node<'y>> {
        let field = node.get(name).filter(|it| it.yaml.text() != Some(""));
        let is_misspelt = |(own, _)| !spells(own, name) && nearest(own, [name]).is_some();
        if field.is_none() && !node.fields().any(is_misspelt) {
            self.error(node, format!("`{name}` is missing or empty"));
        }
        field
    }

    pub fn required<'y>(&mut self, node: Node<'y>, name: &str) -> Option<&'y str> {
        self.present(node, name)?;
        self.text(node, name)
    }

    pub fn flag(&mut self, node: Node, name: &str) -> Option<bool> {
        let (field, flag) = (node.get(name)?, node.flag(name));
        if flag.is_none() {
            self.expected(field, name, "true or false");
        }
        flag
    }

    pub fn is_on(&mut self, node: Node, name: &str) -> bool {
        self.flag(node, name) == Some(true)
    }

    pub fn number(&mut self, node: Node, name: &str, most: u32) -> Option<u32> {
        let field = node.get(name)?;
        let number = node.number(name).filter(|number| *number <= most);
        if number.is_none() {
            self.expected(field, name, &format!("a whole number from 0 to {most}"));
        }
        number
    }

    pub fn choice<T: Copy>(&mut self, node: Node, name: &str, choices: &[(&str, T)]) -> Option<T> {
        let (field, choice) = (node.get(name)?, node.choice(name, choices));
        if choice.is_none() {
            let names = Vec::from_iter(choices.iter().map(|(name, _)| *name));
            self.expected(field, name, &format!("one of {}", names.join(", ")));
        }
        choice
    }
}
