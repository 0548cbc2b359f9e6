//! Reads variables, and collects every mistake and note. `values.rs` gives them their types.

use std::{collections::HashMap, fmt::Display};

use super::near_miss;

#[derive(Default)]
pub(crate) struct Env {
    variables: HashMap<String, String>,
    /// Each stops the start.
    pub mistakes: Vec<String>,
    /// Each is a warning.
    pub notes: Vec<String>,
    /// Every variable that was asked for, with its default.
    pub known: Vec<(String, String)>,
    /// The known variables that other programs read too.
    shared: Vec<String>,
    /// While set, whatever is read has no effect, for this reason.
    idle_because: Option<String>,
}

impl Env {
    pub fn new(variables: HashMap<String, String>) -> Self {
        Self {
            variables,
            ..Self::default()
        }
    }

    pub fn is_set(&self, name: &str) -> bool {
        self.variables
            .get(name)
            .is_some_and(|value| !value.is_empty())
    }

    /// In any letter case. It does not count as reading the variable.
    pub fn has_value(&self, name: &str, expected: &str) -> bool {
        let value = self.variables.get(name);
        value.is_some_and(|value| value.eq_ignore_ascii_case(expected))
    }

    /// Whether what is being read will be used.
    pub fn is_active(&self) -> bool {
        self.idle_because.is_none()
    }

    pub fn mistake(&mut self, message: impl Into<String>) {
        let message = message.into();
        if self.is_active() && !self.mistakes.contains(&message) {
            self.mistakes.push(message);
        }
    }

    pub fn note(&mut self, message: impl Into<String>) {
        let message = message.into();
        if self.is_active() && !self.notes.contains(&message) {
            self.notes.push(message);
        }
    }

    pub fn reject(&mut self, name: &str, shown_value: &str, accepted: &str) {
        self.mistake(format!(
            "{name}={shown_value:?} is not valid; expected {accepted}"
        ));
    }

    /// Takes an error for a mistake.
    pub fn accept<T>(&mut self, result: Result<T, impl Display>) -> Option<T> {
        match result {
            Ok(value) => Some(value),
            Err(error) => {
                self.mistake(error.to_string());
                None
            }
        }
    }

    /// For variables whose bad values do not stop the reference. Their mistakes become notes.
    pub fn leniently<T>(&mut self, read: impl FnOnce(&mut Self) -> T) -> T {
        let earlier = self.mistakes.len();
        let value = read(self);
        for mistake in self.mistakes.split_off(earlier) {
            self.note(format!("{mistake}. It is ignored"));
        }
        value
    }

    /// Reads a group of variables that only matter if `active`. Otherwise each one that is set gets
    /// a note.
    pub fn when<T>(
        &mut self,
        active: bool,
        otherwise: &str,
        read: impl FnOnce(&mut Self) -> T,
    ) -> Option<T> {
        let outer = self.idle_because.clone();
        if self.is_active() && !active {
            self.idle_because = Some(otherwise.to_owned());
        }
        let value = read(self);
        let was_active = self.is_active();
        self.idle_because = outer;
        was_active.then_some(value)
    }

    /// Takes any value for variables that Headgate has no use for.
    pub fn ignore(&mut self, names: &[&str], because: &str) {
        self.when(false, because, |env| {
            for name in names {
                env.optional(name);
            }
        });
    }

    /// The same, for variables that other programs read too. Those are often set for every
    /// container, so they get a note only where the feature that they belong to is on.
    pub fn ignore_shared(&mut self, names: &[&str], because: &str) {
        for name in names {
            if self.shared(name, Self::optional).is_some() {
                self.note(format!("{name} has no effect: {because}"));
            }
        }
    }

    /// Reads a variable that other programs read too. It gets no note when it is idle, and names
    /// that look like it are not taken for typos.
    pub fn shared<T>(&mut self, name: &str, read: impl FnOnce(&mut Self, &str) -> T) -> T {
        self.share(&[name]);
        read(self, name)
    }

    /// The same, for variables that are read later.
    pub fn share(&mut self, names: &[&str]) {
        self.shared.extend(names.iter().map(|name| (*name).into()));
    }

    /// The value as it is set, even if empty.
    pub fn text(&mut self, name: &str, default: &str) -> String {
        if !self.is_known(name) {
            self.known.push((name.into(), default.into()));
            if let Some(reason) = &self.idle_because
                && self.is_set(name)
                && !self.is_shared(name)
            {
                self.notes.push(format!("{name} has no effect: {reason}"));
            }
        }
        self.variables
            .get(name)
            .map_or(default, String::as_str)
            .to_owned()
    }

    pub fn optional(&mut self, name: &str) -> Option<String> {
        Some(self.text(name, "")).filter(|value| !value.is_empty())
    }

    fn is_known(&self, name: &str) -> bool {
        self.known.iter().any(|(known, _)| known == name)
    }

    fn is_shared(&self, name: &str) -> bool {
        self.shared.iter().any(|shared| shared == name)
    }

    /// Names each variable that looks like a typo. Call it once every variable has been read.
    pub fn note_near_misses(&mut self) {
        let known = self.known.iter().map(|(name, _)| name.as_str());
        let own = Vec::from_iter(known.filter(|name| !self.is_shared(name)));
        let mut notes = Vec::new();
        for (name, value) in &self.variables {
            if !self.is_known(name)
                && let Some(meant) = near_miss::meant(name, value, &own)
                && !self.is_set(meant)
            {
                notes.push(format!(
                    "{name} has no effect: there is no such setting; did you mean {meant}?"
                ));
            }
        }
        notes.sort();
        // Notes are not shown when the start fails, and a typo may be why it does.
        if !self.mistakes.is_empty() {
            self.mistakes.extend(notes.iter().cloned());
        }
        self.notes.extend(notes);
    }
}
