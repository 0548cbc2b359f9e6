//! A YAML tree that keeps each node's position and each scalar's text.
//!
//! Deserializing into structs would stop at the first mistake, and would turn `value: 1.10` into
//! a number. So the tree is built from the events of serde-saphyr's parser.

use std::{borrow::Cow, collections::HashMap, rc::Rc};

use serde_saphyr::granit_parser::{
    ErrorKind, Event, Marker, Options, Parser, ScalarStyle, ScanError,
};

use super::{MAX_DEPTH, encoding::Text};

/// A level of rules is a list and a mapping; the rest is room for a limit or metadata.
const MAX_NESTING: usize = 2 * MAX_DEPTH + 64;
/// A file's size once aliases are expanded, in nodes. 100,000 rules take about a million.
const MAX_WEIGHT: usize = 5_000_000;
/// Long text weighs as much as several nodes.
const BYTES_PER_NODE: usize = 32;

#[derive(Clone, Copy, Debug)]
pub(super) struct Position {
    pub line: u32,
    pub column: u32,
}

impl From<&Marker> for Position {
    fn from(marker: &Marker) -> Self {
        let narrow = |number: usize| u32::try_from(number).unwrap_or(u32::MAX);
        Self {
            line: narrow(marker.line()),
            column: narrow(marker.col() + 1),
        }
    }
}

#[derive(Clone, Debug)]
pub(super) struct Yaml<'a> {
    pub at: Position,
    pub value: Value<'a>,
}

#[derive(Clone, Debug)]
pub(super) enum Value<'a> {
    Null,
    /// Unquoted, so it may also be read as a number or a boolean.
    Plain(Cow<'a, str>),
    Quoted(Cow<'a, str>),
    List(Rc<[Yaml<'a>]>),
    /// Keys and values in turn.
    Map(Rc<[Yaml<'a>]>),
}

impl<'a> Yaml<'a> {
    pub fn text(&self) -> Option<&str> {
        match &self.value {
            Value::Plain(text) | Value::Quoted(text) => Some(text),
            _ => None,
        }
    }

    /// A mapping's entries with `<<` resolved, weakest first, each with whether it was merged in.
    pub fn entries(&self) -> Option<Vec<(&Yaml<'a>, &Yaml<'a>, bool)>> {
        let Value::Map(items) = &self.value else {
            return None;
        };
        let (mut entries, mut own) = (Vec::new(), Vec::with_capacity(items.len() / 2));
        for [key, value] in items.as_chunks().0 {
            let sources = match (&key.value, &value.value) {
                (Value::Plain(name), Value::Map(_)) if name == "<<" => std::slice::from_ref(value),
                (Value::Plain(name), Value::List(maps))
                    if name == "<<" && maps.iter().all(Yaml::is_map) =>
                {
                    maps
                }
                _ => {
                    own.push((key, value, false));
                    continue;
                }
            };
            let merged = sources.iter().rev().filter_map(Yaml::entries).flatten();
            entries.extend(merged.map(|(key, value, _)| (key, value, true)));
        }
        if entries.is_empty() {
            return Some(own);
        }
        entries.append(&mut own);
        Some(entries)
    }

    fn is_map(&self) -> bool {
        matches!(self.value, Value::Map(_))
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

pub(super) type Failure = (Position, String);

/// What a node expands to.
#[derive(Clone, Copy)]
struct Size {
    weight: usize,
    height: usize,
}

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
    fn account(&mut self, at: Position, size: Size) -> Result<(), Failure> {
        self.weight += size.weight;
        if self.weight > MAX_WEIGHT {
            return Err((
                at,
                format!(
                    "the file is too large: with its aliases expanded it passes the limit of {MAX_WEIGHT} YAML nodes"
                ),
            ));
        }
        if self.open.len() + size.height > MAX_NESTING {
            return Err((at, too_deep()));
        }
        Ok(())
    }

    fn start(&mut self, at: Position, is_map: bool, anchor: usize) -> Result<(), Failure> {
        let weight_before = self.weight;
        self.account(
            at,
            Size {
                weight: 1,
                height: 1,
            },
        )?;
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

pub(super) fn parse<'a>(text: &'a Text<'a>) -> Result<Vec<Yaml<'a>>, Failure> {
    let source: &str = &text.content;
    // The parser would take a NUL for the end of the file, and drop the rest in silence.
    if let Some(offset) = source.find('\0') {
        let line = u32::try_from(source[..offset].split('\n').count()).unwrap_or(u32::MAX);
        return Err((
            Position { line, column: 1 },
            "a NUL byte: this is not a UTF-8 or UTF-16 text file".into(),
        ));
    }
    let mut options = Options::default();
    options.flow_nesting_limit = MAX_NESTING + 1;
    options.block_nesting_limit = MAX_NESTING + 1;

    let mut builder = Builder::default();
    for event in Parser::new_from_str_with_options(source, options) {
        let (event, span) = event.map_err(|error| syntax_error(source, &error))?;
        let at = Position::from(&span.start);
        match event {
            Event::Scalar {
                value,
                style,
                anchor_id,
                tag,
                ..
            } => {
                if text.lossy && value.contains(char::REPLACEMENT_CHARACTER) {
                    return Err((
                        at,
                        "this text is not valid UTF-8; save the file as UTF-8".into(),
                    ));
                }
                let size = Size {
                    weight: 1 + value.len() / BYTES_PER_NODE,
                    height: 0,
                };
                builder.account(at, size)?;
                let value = match &*value {
                    _ if !matches!(style, ScalarStyle::Plain { .. })
                        || tag.is_some_and(|tag| tag.is_yaml_core_schema_tag("str")) =>
                    {
                        Value::Quoted(value)
                    }
                    "" | "~" | "null" | "Null" | "NULL" => Value::Null,
                    _ => Value::Plain(value),
                };
                builder.place(Yaml { at, value }, size, anchor_id);
            }
            Event::Alias { anchor_id, .. } => {
                let target = builder.anchors.get(&anchor_id).cloned();
                let (node, size) = target.ok_or((
                    at,
                    "this alias refers to a node that contains it".to_owned(),
                ))?;
                builder.account(at, size)?;
                builder.place(Yaml { at, ..node }, size, 0);
            }
            Event::SequenceStart { anchor_id, .. } => builder.start(at, false, anchor_id)?,
            Event::MappingStart { anchor_id, .. } => builder.start(at, true, anchor_id)?,
            Event::SequenceEnd { .. } | Event::MappingEnd { .. } => builder.end(),
            _ => {}
        }
    }
    Ok(builder.documents)
}

pub(super) fn too_deep() -> String {
    format!("nested too deep: the depth limit is {MAX_DEPTH} levels of rules")
}

/// The parser's message, or a plainer one where the line shows a common slip.
fn syntax_error(source: &str, error: &ScanError) -> Failure {
    let at = Position::from(error.marker());
    if matches!(error.kind(), ErrorKind::RecursionLimitExceeded) {
        return (at, too_deep());
    }
    // The parser may notice a line early or late.
    let nearby = (1..)
        .zip(source.lines())
        .skip((at.line as usize).saturating_sub(2))
        .take(3);
    for (line, text) in nearby {
        if let Some((before, _)) = text.split_once(":\u{a0}") {
            let column = u32::try_from(before.chars().count() + 2).unwrap_or(u32::MAX);
            return (
                Position { line, column },
                "a non-breaking space after the colon; YAML needs a plain one".into(),
            );
        }
        let indentation = text.chars().take_while(|c| c.is_whitespace());
        if let Some((column, odd)) = (1..).zip(indentation).find(|(_, c)| *c != ' ') {
            let what = if odd == '\t' {
                "a tab"
            } else {
                "a non-breaking or other special space"
            };
            return (
                Position { line, column },
                format!("{what} in the indentation; YAML is indented with plain spaces"),
            );
        }
    }
    let line = source
        .lines()
        .nth((at.line as usize).saturating_sub(1))
        .unwrap_or_default();
    let advice = match line {
        _ if line.starts_with("```") => "; remove this Markdown fence",
        _ if line.contains(": *") => "; if a value starts with `*`, put it in quotes",
        _ => "",
    };
    (at, format!("invalid YAML: {}{advice}", error.info()))
}
