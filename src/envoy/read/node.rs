//! A protobuf message written as YAML or JSON, read as leniently as Envoy reads it.

use serde_json::Value as Json;

use crate::yaml::{self, Origin, Place, Position, Value, Yaml};

#[derive(Clone, Copy)]
pub(super) struct Node<'y> {
    pub yaml: &'y Yaml<'y>,
    origin: &'y Origin,
    /// Of its field's name, if it has one.
    at: Position,
}

/// Whether `written` is `name`, as it is or in camel case.
pub(super) fn spells(written: &str, name: &str) -> bool {
    let mut letters = name.bytes();
    let camel_case = std::iter::from_fn(|| match letters.next()? {
        b'_' => letters.next().map(|it| it.to_ascii_uppercase()),
        letter => Some(letter),
    });
    written == name || camel_case.eq(written.bytes())
}

impl<'y> Node<'y> {
    pub fn new(yaml: &'y Yaml<'y>, origin: &'y Origin) -> Self {
        Self {
            yaml,
            origin,
            at: yaml.at,
        }
    }

    pub fn place(self) -> Place {
        self.origin.place(self.at)
    }

    pub fn is_mapping(self) -> bool {
        matches!(self.yaml.value, Value::Map(_))
    }

    fn field(self, name: &Yaml, yaml: &'y Yaml<'y>) -> Self {
        Self {
            yaml,
            origin: self.origin,
            at: name.at,
        }
    }

    /// Even those that are null.
    pub fn fields(self) -> impl Iterator<Item = (&'y str, Self)> {
        let pairs = self.yaml.pairs().into_iter().flatten();
        pairs.filter_map(move |pair| Some((pair.name.text()?, self.field(pair.name, pair.value))))
    }

    /// A field in either spelling, unless it is null.
    pub fn get(self, name: &str) -> Option<Self> {
        let pair = self.yaml.find(|written| spells(written, name))?;
        (!pair.value.is_null()).then(|| self.field(pair.name, pair.value))
    }

    pub fn at(self, path: &[&str]) -> Option<Self> {
        path.iter().try_fold(self, |node, name| node.get(name))
    }

    pub fn has(self, name: &str) -> bool {
        self.get(name).is_some()
    }

    /// Anything but a list stands for a list of one.
    pub fn items(self) -> impl Iterator<Item = Self> {
        let items = match &self.yaml.value {
            Value::List(items) => items,
            _ => std::slice::from_ref(self.yaml),
        };
        items.iter().map(move |item| Self::new(item, self.origin))
    }

    pub fn list(self, name: &str) -> impl Iterator<Item = Self> + use<'y> {
        self.get(name).into_iter().flat_map(Self::items)
    }

    pub fn list_at(self, path: &[&str]) -> impl Iterator<Item = Self> + use<'y> {
        self.at(path).into_iter().flat_map(Self::items)
    }

    /// A scalar, which may be in a wrapper's `value`.
    pub fn scalar(self) -> Option<&'y str> {
        self.yaml.text().or_else(|| self.get("value")?.yaml.text())
    }

    /// As in protobuf, an empty text is none.
    pub fn text(self, name: &str) -> Option<&'y str> {
        self.get(name)?.scalar().filter(|text| !text.is_empty())
    }

    pub fn texts(self, name: &str) -> Vec<String> {
        let texts = self.list(name).filter_map(Self::scalar);
        texts.map(Into::into).collect()
    }

    pub fn flag(self, name: &str) -> Option<bool> {
        yaml::boolean(self.text(name)?)
    }

    pub fn is_on(self, name: &str) -> bool {
        self.flag(name) == Some(true)
    }

    pub fn number<T: TryFrom<i128>>(self, name: &str) -> Option<T> {
        let text = self.text(name)?;
        let whole = yaml::integer(text.strip_suffix(".0").unwrap_or(text))?;
        whole.try_into().ok()
    }

    /// An enum's value, by its name in any case or by its number, which is its index in `choices`.
    pub fn choice<T: Copy>(self, name: &str, choices: &[(&str, T)]) -> Option<T> {
        let text = self.text(name)?;
        let named = choices.iter().find(|it| it.0.eq_ignore_ascii_case(text));
        let found = named.or_else(|| choices.get(self.number::<usize>(name)?));
        found.map(|(_, choice)| *choice)
    }

    /// The name of an `Any`'s type, and its message. Istio often wraps that in a `TypedStruct`.
    pub fn typed(self) -> Option<(&'y str, Self)> {
        let name_in = |url: &'y str| url.rsplit('/').next().unwrap_or(url);
        match name_in(self.text("@type")?) {
            name if name.ends_with(".TypedStruct") => {
                let message = self.get("value").or(self.get("type_url"))?;
                Some((name_in(self.text("type_url")?), message))
            }
            name => Some((name, self)),
        }
    }

    pub fn has_type(self, ending: &str) -> bool {
        self.typed().is_some_and(|(name, _)| name.ends_with(ending))
    }

    /// The first node at or below this one that is `wanted`.
    pub fn descendant(self, wanted: &impl Fn(&Yaml) -> bool) -> Option<Self> {
        if wanted(self.yaml) {
            return Some(self);
        }
        let (Value::List(children) | Value::Map(children)) = &self.yaml.value else {
            return None;
        };
        let mut children = children.iter().map(|it| Self::new(it, self.origin));
        children.find_map(|child| child.descendant(wanted))
    }

    pub fn json(self) -> Json {
        match &self.yaml.value {
            Value::Null => Json::Null,
            Value::Quoted(text) => text.as_ref().into(),
            // Envoy's own YAML reader takes any other number for a text.
            Value::Plain(text) => match (yaml::boolean(text), text.parse::<i32>()) {
                (Some(flag), _) => flag.into(),
                (_, Ok(number)) => number.into(),
                _ => text.as_ref().into(),
            },
            Value::List(_) => self.items().map(Self::json).collect(),
            Value::Map(_) => self.fields().map(|(name, it)| (name, it.json())).collect(),
        }
    }
}
