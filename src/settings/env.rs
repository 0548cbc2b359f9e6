//! Reads typed values from variables, and collects every mistake.

use std::{collections::HashMap, fmt::Display, ops::RangeInclusive, str::FromStr, time::Duration};

use crate::duration;

pub(super) struct Env {
    variables: HashMap<String, String>,
    pub mistakes: Vec<String>,
    pub notes: Vec<String>,
    /// Every variable that was asked for, with its default, for the test that holds the docs to the code.
    pub known: Vec<(String, String)>,
    /// While set, whatever is read has no effect, for this reason.
    idle_because: Option<String>,
}

impl Env {
    pub fn new(variables: HashMap<String, String>) -> Self {
        Self {
            variables,
            mistakes: Vec::new(),
            notes: Vec::new(),
            known: Vec::new(),
            idle_because: None,
        }
    }

    pub fn is_set(&self, name: &str) -> bool {
        self.variables
            .get(name)
            .is_some_and(|value| !value.is_empty())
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

    /// Reads a group of variables that only matter if `active`. Otherwise each one that is set gets a note.
    pub fn when<T>(
        &mut self,
        active: bool,
        otherwise: &str,
        read: impl FnOnce(&mut Self) -> T,
    ) -> Option<T> {
        let outer = self.idle_because.clone();
        self.idle_because = outer.clone().or((!active).then(|| otherwise.to_owned()));
        let value = Some(read(self)).filter(|_| self.is_active());
        self.idle_because = outer;
        value
    }

    /// Takes any value for variables that Headgate has no use for.
    pub fn ignore(&mut self, names: &[&str], because: &str) {
        self.when(false, because, |env| {
            names.iter().for_each(|name| _ = env.optional(name))
        });
    }

    /// The value as it is set, even if empty.
    pub fn text(&mut self, name: &str, default: &str) -> String {
        let is_new = !self.known.iter().any(|(known, _)| known == name);
        if is_new {
            self.known.push((name.into(), default.into()));
        }
        if let Some(reason) = self
            .idle_because
            .as_ref()
            .filter(|_| is_new && self.is_set(name))
        {
            self.notes.push(format!("{name} has no effect: {reason}"));
        }
        self.variables
            .get(name)
            .map_or(default, String::as_str)
            .to_owned()
    }

    pub fn optional(&mut self, name: &str) -> Option<String> {
        Some(self.text(name, "")).filter(|value| !value.is_empty())
    }

    /// An empty value is taken for an unset one, as templates often leave.
    pub fn parsed<T>(
        &mut self,
        name: &str,
        default: &str,
        accepted: &str,
        parse: impl Fn(&str) -> Option<T>,
    ) -> Option<T> {
        let value = self.text(name, default);
        if value.trim().is_empty() {
            return parse(default).filter(|_| !default.is_empty());
        }
        parse(value.trim()).or_else(|| {
            self.reject(name, &value, accepted);
            parse(default)
        })
    }

    pub fn flag(&mut self, name: &str, default: bool) -> bool {
        let parse = |text: &str| match text {
            "1" | "t" | "T" | "true" | "True" | "TRUE" => Some(true),
            "0" | "f" | "F" | "false" | "False" | "FALSE" => Some(false),
            _ => None,
        };
        self.parsed(name, &default.to_string(), "true or false", parse)
            .unwrap_or(default)
    }

    pub fn number<T: FromStr + PartialOrd + Display + Copy>(
        &mut self,
        name: &str,
        default: T,
        range: RangeInclusive<T>,
    ) -> T {
        let accepted = format!("a number from {} to {}", range.start(), range.end());
        self.parsed(name, &default.to_string(), &accepted, |text| {
            text.parse().ok().filter(|number| range.contains(number))
        })
        .unwrap_or(default)
    }

    pub fn duration(&mut self, name: &str, default: &str) -> Duration {
        self.parsed(name, default, duration::ACCEPTED, duration::parse)
            .unwrap_or_default()
    }

    /// For an interval, where zero would spin.
    pub fn positive_duration(&mut self, name: &str, default: &str) -> Duration {
        let parse = |text: &str| {
            duration::parse(text).filter(|duration| *duration >= Duration::from_millis(1))
        };
        self.parsed(
            name,
            default,
            "a duration of at least 1ms, such as 250ms, 10s or 1h30m",
            parse,
        )
        .unwrap_or_default()
    }

    /// Zero means none.
    pub fn optional_duration(&mut self, name: &str, default: &str) -> Option<Duration> {
        Some(self.duration(name, default)).filter(|duration| !duration.is_zero())
    }

    /// One of `choices`, in any letter case. The first is the default.
    pub fn choice<T: Copy, const N: usize>(&mut self, name: &str, choices: [(&str, T); N]) -> T {
        let accepted = format!("one of {}", choices.map(|(name, _)| name).join(", "));
        let parse = |text: &str| {
            choices
                .iter()
                .find(|(name, _)| name.eq_ignore_ascii_case(text))
                .map(|(_, choice)| *choice)
        };
        self.parsed(name, choices[0].0, &accepted, parse)
            .unwrap_or(choices[0].1)
    }

    pub fn list(&mut self, name: &str) -> Vec<String> {
        self.text(name, "")
            .split(',')
            .map(str::trim)
            .filter(|item| !item.is_empty())
            .map(str::to_owned)
            .collect()
    }

    /// `key:value,key:value`, with the given separator. The value is not echoed, since it may hold a token.
    pub fn pairs(&mut self, name: &str, separator: char) -> Vec<(String, String)> {
        let split = |item: &String| {
            item.split_once(separator)
                .map(|(key, value)| (key.trim().to_owned(), value.trim().to_owned()))
                .filter(|(key, _)| !key.is_empty())
        };
        let items = self.list(name);
        if let Some(position) = items.iter().position(|item| split(item).is_none()) {
            let shown = if name.contains("HEADERS") {
                "[hidden]".into()
            } else {
                items.join(",")
            };
            self.reject(
                name,
                &shown,
                &format!(
                    "key{separator}value,key{separator}value, which item {} is not",
                    position + 1
                ),
            );
        }
        items.iter().filter_map(split).collect()
    }

    /// Headers as `name:value,name:value`.
    pub fn headers(&mut self, name: &str) -> http::HeaderMap {
        let mut headers = http::HeaderMap::new();
        for (key, value) in self.pairs(name, ':') {
            match (
                key.parse::<http::HeaderName>(),
                value.parse::<http::HeaderValue>(),
            ) {
                (Ok(key), Ok(mut value)) => {
                    value.set_sensitive(true);
                    headers.append(key, value);
                }
                _ => self.reject(
                    name,
                    &format!("{key}:[hidden]"),
                    "a valid header name and value",
                ),
            }
        }
        headers
    }
}
