//! A YAML tree that keeps each node's position and each scalar's text.
//!
//! Deserializing into structs would stop at the first mistake, and would turn `value: 1.10` into
//! a number. So the tree is built from the events of a parser.

use std::{borrow::Cow, collections::HashMap, rc::Rc};

use granit_parser::{Event, Marker, Options, Parser, ScalarStyle};

use super::{
    encoding::Text,
    syntax::{self, Problem, SyntaxError},
};
use crate::rules::MAX_DEPTH;

/// A level of rules is a list and a mapping; the rest is room for a limit or metadata.
const MAX_NESTING: usize = 2 * MAX_DEPTH + 64;
/// A file's size once aliases are expanded, in nodes. 100,000 rules take about a million.
pub(super) const MAX_WEIGHT: usize = 5_000_000;
/// Long text weighs as much as several nodes.
const BYTES_PER_NODE: usize = 32;

/// Both count from 1.
#[derive(Clone, Copy, Debug)]
pub(in crate::rules) struct Position {
    pub line: u32,
    pub column: u32,
}

impl Position {
    pub(super) fn new(line: usize, column: usize) -> Self {
        Self {
            line: line.try_into().unwrap_or(u32::MAX),
            column: column.try_into().unwrap_or(u32::MAX),
        }
    }

    /// The position of the character at a byte offset.
    pub(super) fn of(source: &str, offset: usize) -> Self {
        let lines = source[..offset].split('\n');
        let last = lines.clone().next_back().unwrap_or_default();
        Self::new(lines.count(), last.chars().count() + 1)
    }
}

impl From<&Marker> for Position {
    fn from(marker: &Marker) -> Self {
        Self::new(marker.line(), marker.col() + 1)
    }
}

#[derive(Clone, Debug)]
pub(in crate::rules) struct Yaml<'a> {
    pub at: Position,
    pub value: Value<'a>,
}

#[derive(Clone, Debug)]
pub(in crate::rules) enum Value<'a> {
    Null,
    /// Unquoted, so it may also be read as a number or a boolean.
    Plain(Cow<'a, str>),
    Quoted(Cow<'a, str>),
    List(Rc<[Yaml<'a>]>),
    /// Names and values in turn.
    Map(Rc<[Yaml<'a>]>),
}

/// One name and value of a mapping.
pub(super) struct Entry<'y, 'a> {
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

    /// A mapping's entries with `<<` resolved. Of two with one name, the later one holds.
    pub(super) fn entries(&self) -> Option<Vec<Entry<'_, 'a>>> {
        let Value::Map(items) = &self.value else {
            return None;
        };
        let mut merged = Vec::new();
        let mut own = Vec::with_capacity(items.len() / 2);
        for [name, value] in items.as_chunks().0 {
            let Some(sources) = merge_sources(name, value) else {
                own.push(Entry {
                    name,
                    value,
                    is_merged: false,
                });
                continue;
            };
            for entry in sources.iter().rev().filter_map(Yaml::entries).flatten() {
                merged.push(Entry {
                    is_merged: true,
                    ..entry
                });
            }
        }
        own.splice(..0, merged);
        Some(own)
    }

    /// The value of a mapping's field.
    pub(super) fn get(&self, name: &str) -> Option<&Yaml<'a>> {
        let mut entries = self.entries()?.into_iter();
        let entry = entries.rfind(|entry| entry.name.text() == Some(name))?;
        Some(entry.value)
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

/// The mappings that an entry merges in, if it is a `<<`.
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
struct Size {
    weight: usize,
    height: usize,
}

/// A list or a mapping that has not ended yet.
struct Open<'a> {
    at: Position,
    is_map: bool,
    anchor: usize,
    items: Vec<Yaml<'a>>,
    weight_before: usize,
    tallest_item: usize,
}

#[derive(Default)]
struct Builder<'a> {
    documents: Vec<Yaml<'a>>,
    open: Vec<Open<'a>>,
    anchors: HashMap<usize, (Yaml<'a>, Size)>,
    weight: usize,
}

impl<'a> Builder<'a> {
    fn account(&mut self, size: Size) -> Result<(), Problem> {
        self.weight += size.weight;
        if self.weight > MAX_WEIGHT {
            return Err(Problem::TooLarge);
        }
        if self.open.len() + size.height > MAX_NESTING {
            return Err(Problem::TooDeep);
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
        let size = Size {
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
        self.account(Size {
            weight: 1,
            height: 1,
        })?;
        self.open.push(Open {
            at,
            is_map,
            anchor,
            items: Vec::new(),
            weight_before,
            tallest_item: 0,
        });
        Ok(())
    }

    fn end(&mut self) {
        let Some(open) = self.open.pop() else { return };
        let value = if open.is_map {
            Value::Map(open.items.into())
        } else {
            Value::List(open.items.into())
        };
        let size = Size {
            weight: self.weight - open.weight_before,
            height: open.tallest_item + 1,
        };
        self.place(Yaml { at: open.at, value }, size, open.anchor);
    }

    /// Puts a finished node in its parent. The anchor 0 is none.
    fn place(&mut self, node: Yaml<'a>, size: Size, anchor: usize) {
        if anchor != 0 {
            self.anchors.insert(anchor, (node.clone(), size));
        }
        match self.open.last_mut() {
            Some(parent) => {
                parent.tallest_item = parent.tallest_item.max(size.height);
                parent.items.push(node);
            }
            None => self.documents.push(node),
        }
    }
}

pub(super) fn parse<'a>(text: &'a Text<'a>) -> Result<Vec<Yaml<'a>>, SyntaxError> {
    let source: &str = &text.content;
    syntax::check(source)?;
    let mut options = Options::default();
    options.flow_nesting_limit = MAX_NESTING + 1;
    options.block_nesting_limit = MAX_NESTING + 1;

    let mut builder = Builder::default();
    for event in Parser::new_from_str_with_options(source, options) {
        let (event, span) = event.map_err(|error| syntax::explain(source, &error))?;
        let at = Position::from(&span.start);
        let taken = builder.take(event, at, text.lossy);
        taken.map_err(|problem| problem.at(at))?;
    }
    Ok(builder.documents)
}
