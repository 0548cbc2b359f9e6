//! Text with substitutions, such as `%REQ(x-user)%`.

use serde_json::Value;

use super::{Cel, Inputs, ResponseHeaders};
use crate::envoy::seen::{Headers, Known, MetadataKey, Seen, Unknown, header_name};

#[derive(Clone, Debug)]
pub(in crate::envoy) struct Format {
    pub written: String,
    parts: Vec<Part>,
}

#[derive(Clone, Debug)]
enum Part {
    Text(String),
    /// With the most bytes that are kept of it.
    Command(Command, Option<usize>),
}

#[derive(Clone, Debug)]
enum Command {
    /// The first of these that is present.
    RequestHeader(Vec<String>),
    ResponseHeader(Vec<String>),
    ResponseTrailer,
    ResponseCode,
    Client,
    Peer,
    UniqueId,
    Metadata(MetadataKey),
    Cel(Cel),
    Other,
}

impl Command {
    fn new(name: &str, argument: &str) -> Self {
        let headers = || argument.split('?').map(header_name).collect();
        match name {
            "REQ" | "REQUEST_HEADER" => Self::RequestHeader(headers()),
            "RESP" | "RESPONSE_HEADER" => Self::ResponseHeader(headers()),
            "TRAILER" | "RESPONSE_TRAILER" => Self::ResponseTrailer,
            "RESPONSE_CODE" => Self::ResponseCode,
            "DOWNSTREAM_REMOTE_ADDRESS_WITHOUT_PORT" if argument.is_empty() => Self::Client,
            "DOWNSTREAM_DIRECT_REMOTE_ADDRESS_WITHOUT_PORT" if argument.is_empty() => Self::Peer,
            "UNIQUE_ID" => Self::UniqueId,
            "DYNAMIC_METADATA" => {
                Self::Metadata(MetadataKey(argument.split(':').map(Into::into).collect()))
            }
            "CEL" => Self::Cel(Cel::new(argument)),
            _ => Self::Other,
        }
    }
}

/// Reads what follows a `%`: `NAME`, then `(argument)` and `:length` if they are there, and a `%`.
fn command(text: &str) -> Option<(Part, &str)> {
    let is_of_name = |c: char| c.is_ascii_uppercase() || c.is_ascii_digit() || c == '_';
    let (name, mut rest) = text.split_at(text.find(|c| !is_of_name(c))?);
    let mut argument = "";
    if let Some(inner) = rest.strip_prefix('(') {
        let mut closings = inner.match_indices(')').map(|(index, _)| index);
        let end = closings.find(|end| ending(&inner[end + 1..]).is_some())?;
        (argument, rest) = (&inner[..end], &inner[end + 1..]);
    }
    let (length, rest) = ending(rest).filter(|_| !name.is_empty())?;
    Some((Part::Command(Command::new(name, argument), length), rest))
}

fn ending(text: &str) -> Option<(Option<usize>, &str)> {
    let Some(text) = text.strip_prefix(':') else {
        return Some((None, text.strip_prefix('%')?));
    };
    let (digits, rest) = text.split_at(text.find(|c: char| !c.is_ascii_digit())?);
    Some((Some(digits.parse().ok()?), rest.strip_prefix('%')?))
}

impl Format {
    pub fn literal(text: &str) -> Self {
        Self {
            written: text.into(),
            parts: vec![Part::Text(text.into())],
        }
    }

    pub fn parse_or_literal(written: &str) -> Self {
        Self::parse(written).unwrap_or_else(|| Self::literal(written))
    }

    /// `None` if a `%` starts no substitution.
    pub fn parse(written: &str) -> Option<Self> {
        let (mut parts, mut text, mut rest) = (Vec::new(), String::new(), written);
        while let Some((before, after)) = rest.split_once('%') {
            text.push_str(before);
            if let Some(after) = after.strip_prefix('%') {
                text.push('%');
                rest = after;
                continue;
            }
            let (command, after) = command(after)?;
            if !text.is_empty() {
                parts.push(Part::Text(std::mem::take(&mut text)));
            }
            parts.push(command);
            rest = after;
        }
        text.push_str(rest);
        if !text.is_empty() || parts.is_empty() {
            parts.push(Part::Text(text));
        }
        Some(Self {
            written: written.into(),
            parts,
        })
    }

    /// Its text, if it has no substitution.
    pub fn constant(&self) -> Option<&str> {
        match &self.parts[..] {
            [Part::Text(text)] => Some(text),
            _ => None,
        }
    }

    fn only_command(&self) -> Option<&Command> {
        match &self.parts[..] {
            [Part::Command(command, None)] => Some(command),
            _ => None,
        }
    }

    fn commands(&self) -> impl Iterator<Item = &Command> {
        self.parts.iter().filter_map(|part| match part {
            Part::Command(command, _) => Some(command),
            Part::Text(_) => None,
        })
    }

    pub fn is_one_substitution(&self) -> bool {
        matches!(&self.parts[..], [Part::Command(..)])
    }

    pub fn is_address(&self) -> bool {
        matches!(self.only_command(), Some(Command::Client | Command::Peer))
    }

    pub fn is_path(&self) -> bool {
        matches!(self.only_command(), Some(Command::RequestHeader(names)) if *names == [":path"])
    }

    /// Whether it comes from CEL or metadata.
    pub fn is_computed(&self) -> bool {
        let mut commands = self.commands();
        commands.any(|command| matches!(command, Command::Cel(_) | Command::Metadata(_)))
    }

    /// Whether it has no value until the response has come.
    pub fn needs_response(&self) -> bool {
        match &self.parts[..] {
            [Part::Command(Command::Cel(cel), _)] => cel.needs_response(),
            [Part::Command(command, _)] => {
                matches!(
                    command,
                    Command::ResponseHeader(_) | Command::ResponseTrailer
                )
            }
            _ => false,
        }
    }

    /// Whether it gives 0 until the response has come.
    pub fn is_zero_until_response(&self) -> bool {
        matches!(self.only_command(), Some(Command::ResponseCode))
    }

    pub fn inputs(&self) -> Inputs<'_> {
        let mut inputs = Inputs::default();
        for command in self.commands() {
            match command {
                Command::RequestHeader(names) => {
                    let names = names.iter().map(String::as_str);
                    inputs.request_headers.extend(names);
                }
                Command::ResponseHeader(names) => inputs
                    .response_headers
                    .extend(names.iter().map(String::as_str)),
                Command::Metadata(key) => inputs.metadata = Some(key),
                Command::Cel(cel) => cel.add_inputs(&mut inputs),
                _ => {}
            }
        }
        inputs
    }

    /// `missing` stands for each substitution that has no value.
    pub fn text(&self, seen: &Seen, missing: &str, response: ResponseHeaders) -> Known<String> {
        let mut text = String::new();
        for part in &self.parts {
            match part {
                Part::Text(literal) => text.push_str(literal),
                Part::Command(command, length) => match self.value(command, seen, response)? {
                    Some(value) => {
                        let end = value.floor_char_boundary(length.unwrap_or(usize::MAX));
                        text.push_str(&value[..end]);
                    }
                    None => text.push_str(missing),
                },
            }
        }
        Ok(text)
    }

    fn value(
        &self,
        command: &Command,
        seen: &Seen,
        response: ResponseHeaders,
    ) -> Known<Option<String>> {
        Ok(match command {
            Command::RequestHeader(names) => first_of(&seen.headers, names)?,
            Command::ResponseHeader(_) if response == ResponseHeaders::Hidden => None,
            Command::ResponseHeader(names) => match seen.response()? {
                Some((_, headers)) => first_of(headers, names)?,
                None => None,
            },
            Command::ResponseTrailer if seen.response()?.is_none() => None,
            Command::ResponseCode => {
                Some(seen.response()?.map_or(0, |(status, _)| status).to_string())
            }
            Command::Client => Some(seen.known(seen.client)?.to_string()),
            Command::Peer => Some(seen.known(seen.peer)?.to_string()),
            Command::UniqueId => Some(seen.unique_id.into()),
            Command::Metadata(key) => match seen.metadata(key)? {
                None | Some(Value::Null) => None,
                Some(Value::String(text)) => Some(text.clone()),
                Some(Value::Number(number)) => number.as_f64().map(|it| it.to_string()),
                Some(other) => Some(other.to_string()),
            },
            Command::Cel(cel) => cel.text(seen, response)?,
            Command::ResponseTrailer | Command::Other => {
                let written = &self.written;
                return Err(Unknown(format!("`{written}` is not worked out here")));
            }
        })
    }
}

fn first_of(headers: &Headers, names: &[String]) -> Known<Option<String>> {
    match names.iter().find(|name| headers.has(name)) {
        Some(name) => Ok(headers.first(name)?.map(Into::into)),
        None => Ok(None),
    }
}
