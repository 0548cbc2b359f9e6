//! A YAML tree that keeps each node's position and each scalar's text.
//!
//! Deserializing into structs would stop at the first mistake, and would turn `value: 1.10` into
//! a number. So the tree is built from the events of a parser.

use std::{borrow::Cow, collections::HashMap, rc::Rc};

use granit_parser::{Event, Options, Parser, ScalarStyle};

use super::{
    encoding::Text,
    syntax::{self, Depth, Position, Problem, SyntaxError},
};

/// Long text weighs as much as several nodes.
const BYTES_PER_NODE: usize = 32;

/// How large a text may be, once its aliases are expanded.
#[derive(Clone, Copy)]
pub(crate) struct Bounds {
    pub nodes: usize,
    /// Of lists and mappings.
    pub nesting: usize,
    /// The limit of nesting, in the words of the file's own format.
    pub depth: Depth,
}

#[derive(Clone, Debug)]
pub(crate) struct Yaml<'a> {
    pub at: Position,
    pub value: Value<'a>,
}

#[derive(Clone, Debug)]
pub(crate) enum Value<'a> {
    Null,
    /// Unquoted, so it may also be read as a number or a boolean.
    Plain(Cow<'a, str>),
    Quoted(Cow<'a, str>),
    List(Rc<[Yaml<'a>]>),
    /// Names and values in turn.
    Map(Rc<[Yaml<'a>]>),
}

/// One name and value of a mapping.
pub(crate) struct Pair<'y, 'a> {
    pub name: &'y Yaml<'a>,
    pub value: &'y Yaml<'a>,
    /// It came through a `<<`.
    pub is_merged: bool,
}

impl<'a> Yaml<'a> {
    pub fn is_null(&self) -> bool {
        matches!(self.value, Value::Null)
    }

    fn is_map(&self) -> bool {
        matches!(self.value, Value::Map(_))
    }

    pub fn text(&self) -> Option<&str> {
        match &self.value {
            Value::Plain(text) | Value::Quoted(text) => Some(text),
            _ => None,
        }
    }

    /// A mapping's pairs with `<<` resolved. Of two with one name, the later one holds.
    pub(crate) fn pairs(&self) -> Option<Vec<Pair<'_, 'a>>> {
        let Value::Map(items) = &self.value else {
            return None;
        };
        let mut merged = Vec::new();
        let mut own = Vec::with_capacity(items.len() / 2);
        for [name, value] in items.as_chunks().0 {
            let Some(sources) = merge_sources(name, value) else {
                own.push(Pair {
                    name,
                    value,
                    is_merged: false,
                });
                continue;
            };
            for pair in sources.iter().rev().filter_map(Yaml::pairs).flatten() {
                merged.push(Pair {
                    is_merged: true,
                    ..pair
                });
            }
        }
        if merged.is_empty() {
            return Some(own);
        }
        merged.append(&mut own);
        Some(merged)
    }

    /// The pair of a mapping that holds for a name. It allocates only where there is a `<<`.
    pub fn find(&self, is_wanted: impl Fn(&str) -> bool) -> Option<Pair<'_, 'a>> {
        let Value::Map(items) = &self.value else {
            return None;
        };
        let mut has_merge = false;
        for [name, value] in items.as_chunks().0.iter().rev() {
            if merge_sources(name, value).is_some() {
                has_merge = true;
            } else if name.text().is_some_and(&is_wanted) {
                return Some(Pair {
                    name,
                    value,
                    is_merged: false,
                });
            }
        }
        let mut pairs = has_merge.then(|| self.pairs())??.into_iter();
        pairs.rfind(|pair| pair.name.text().is_some_and(&is_wanted))
    }

    /// The value of a mapping's field.
    pub fn get(&self, name: &str) -> Option<&Yaml<'a>> {
        self.find(|own| own == name).map(|pair| pair.value)
    }

    /// What the node is, for a message.
    pub fn describe(&self) -> String {
        match &self.value {
            Value::Null => "empty".into(),
            Value::Plain(text) | Value::Quoted(text) => format!("`{text}`"),
            Value::List(_) => "a list".into(),
            Value::Map(_) => "a mapping".into(),
        }
    }
}

/// The mappings that a pair merges in, if it is a `<<`.
fn merge_sources<'y, 'a>(name: &Yaml, value: &'y Yaml<'a>) -> Option<&'y [Yaml<'a>]> {
    if !matches!(&name.value, Value::Plain(name) if name == "<<") {
        return None;
    }
    match &value.value {
        Value::Map(_) => Some(std::slice::from_ref(value)),
        Value::List(maps) if maps.iter().all(Yaml::is_map) => Some(maps),
        _ => None,
    }
}

/// What a node expands to.
#[derive(Clone, Copy)]
struct Extent {
    weight: usize,
    height: usize,
}

/// A list or a mapping that has not ended yet.
struct Open {
    at: Position,
    is_map: bool,
    anchor: usize,
    /// Where its items start among the builder's.
    first_item: usize,
    weight_before: usize,
    tallest_item: usize,
}

struct TreeBuilder<'a> {
    bounds: Bounds,
    /// The documents, and then the items of all that is open.
    items: Vec<Yaml<'a>>,
    open: Vec<Open>,
    anchors: HashMap<usize, (Yaml<'a>, Extent)>,
    weight: usize,
}

impl<'a> TreeBuilder<'a> {
    fn account(&mut self, size: Extent) -> Result<(), Problem> {
        self.weight += size.weight;
        if self.weight > self.bounds.nodes {
            return Err(Problem::TooLarge(self.bounds.nodes));
        }
        if self.open.len() + size.height > self.bounds.nesting {
            return Err(Problem::TooDeep(self.bounds.depth));
        }
        Ok(())
    }

    fn take(&mut self, event: Event<'a>, at: Position, is_lossy: bool) -> Result<(), Problem> {
        match event {
            Event::Scalar {
                value,
                style,
                anchor_id,
                tag,
                ..
            } => {
                if is_lossy && value.contains(char::REPLACEMENT_CHARACTER) {
                    return Err(Problem::NotUtf8);
                }
                let is_text = !matches!(style, ScalarStyle::Plain { .. })
                    || tag.is_some_and(|tag| tag.is_yaml_core_schema_tag("str"));
                self.scalar(at, value, is_text, anchor_id)
            }
            Event::Alias { anchor_id, .. } => self.alias(at, anchor_id),
            Event::SequenceStart { anchor_id, .. } => self.start(at, false, anchor_id),
            Event::MappingStart { anchor_id, .. } => self.start(at, true, anchor_id),
            Event::SequenceEnd { .. } | Event::MappingEnd { .. } => {
                self.end();
                Ok(())
            }
            _ => Ok(()),
        }
    }

    fn scalar(
        &mut self,
        at: Position,
        text: Cow<'a, str>,
        is_text: bool,
        anchor: usize,
    ) -> Result<(), Problem> {
        let size = Extent {
            weight: 1 + text.len() / BYTES_PER_NODE,
            height: 0,
        };
        self.account(size)?;
        let value = match &*text {
            _ if is_text => Value::Quoted(text),
            "" | "~" | "null" | "Null" | "NULL" => Value::Null,
            _ => Value::Plain(text),
        };
        self.place(Yaml { at, value }, size, anchor);
        Ok(())
    }

    fn alias(&mut self, at: Position, anchor: usize) -> Result<(), Problem> {
        let target = self.anchors.get(&anchor).cloned();
        let (node, size) = target.ok_or(Problem::CircularAlias)?;
        self.account(size)?;
        self.place(Yaml { at, ..node }, size, 0);
        Ok(())
    }

    fn start(&mut self, at: Position, is_map: bool, anchor: usize) -> Result<(), Problem> {
        let weight_before = self.weight;
        self.account(Extent {
            weight: 1,
            height: 1,
        })?;
        self.open.push(Open {
            at,
            is_map,
            anchor,
            first_item: self.items.len(),
            weight_before,
            tallest_item: 0,
        });
        Ok(())
    }

    fn end(&mut self) {
        let Some(open) = self.open.pop() else { return };
        let items = self.items.drain(open.first_item..).collect();
        let value = if open.is_map {
            Value::Map(items)
        } else {
            Value::List(items)
        };
        let size = Extent {
            weight: self.weight - open.weight_before,
            height: open.tallest_item + 1,
        };
        self.place(Yaml { at: open.at, value }, size, open.anchor);
    }

    /// Puts a finished node in its parent. The anchor 0 is none.
    fn place(&mut self, node: Yaml<'a>, size: Extent, anchor: usize) {
        if anchor != 0 {
            self.anchors.insert(anchor, (node.clone(), size));
        }
        if let Some(parent) = self.open.last_mut() {
            parent.tallest_item = parent.tallest_item.max(size.height);
        }
        self.items.push(node);
    }
}

pub(crate) fn parse<'a>(text: &'a Text<'a>, bounds: Bounds) -> Result<Vec<Yaml<'a>>, SyntaxError> {
    let source: &str = &text.content;
    syntax::check(source)?;
    let mut options = Options::default();
    options.flow_nesting_limit = bounds.nesting + 1;
    options.block_nesting_limit = bounds.nesting + 1;

    let mut builder = TreeBuilder {
        bounds,
        items: Vec::new(),
        open: Vec::new(),
        anchors: HashMap::new(),
        weight: 0,
    };
    for event in Parser::new_from_str_with_options(source, options) {
        let (event, span) = event.map_err(|error| syntax::explain(source, &error, bounds.depth))?;
        let at = Position::from(&span.start);
        let taken = builder.take(event, at, text.lossy);
        taken.map_err(|problem| problem.at(at))?;
    }
    Ok(builder.items)
}

/// As YAML 1.1 spells it.
pub(crate) fn boolean(text: &str) -> Option<bool> {
    match text {
        "y" | "Y" | "yes" | "Yes" | "YES" => Some(true),
        "true" | "True" | "TRUE" | "on" | "On" | "ON" => Some(true),
        "n" | "N" | "no" | "No" | "NO" => Some(false),
        "false" | "False" | "FALSE" | "off" | "Off" | "OFF" => Some(false),
        _ => None,
    }
}

/// As YAML 1.1 spells it, so a leading zero means octal.
pub(crate) fn integer(text: &str) -> Option<i128> {
    let sign = if text.starts_with('-') { -1 } else { 1 };
    let unsigned = text.strip_prefix(['-', '+']).unwrap_or(text);
    if !unsigned.starts_with(|c: char| c.is_ascii_digit()) {
        return None;
    }
    let digits = match unsigned.contains('_') {
        true => Cow::Owned(unsigned.replace('_', "")),
        false => Cow::Borrowed(unsigned),
    };
    let (radix, digits) = match digits.split_at_checked(2) {
        Some(("0x" | "0X", rest)) => (16, rest),
        Some(("0o" | "0O", rest)) => (8, rest),
        Some(("0b" | "0B", rest)) => (2, rest),
        _ if digits.starts_with('0') => (8, &*digits),
        _ => (10, &*digits),
    };
    let magnitude = u64::from_str_radix(digits, radix).ok()?;
    Some(sign * i128::from(magnitude))
}
