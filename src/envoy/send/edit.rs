//! What filters and the router do to a request's headers and metadata.

use serde_json::Value;

use crate::envoy::{
    config::{AddMode, Change, CopyTarget, Edit, HeaderCopy},
    expression::ResponseHeaders,
    request::set_metadata,
    seen::{Headers, Known, Response, Seen, Unknown, without_query},
};

/// `header_to_metadata` passes over a value of this length, or longer.
const TOO_LONG_TO_COPY: usize = 8 << 10;

pub(super) fn edit_request<'e>(edits: impl IntoIterator<Item = &'e Edit>, seen: &mut Seen) {
    for edit in edits {
        let value = new_value(edit, seen);
        apply(edit, value, &mut seen.headers);
    }
}

/// The router keeps a path or a host that a route rewrites in a header of its own.
pub(super) fn rewrite(edits: &[Edit], keeps_originals: bool, seen: &mut Seen) {
    for edit in edits {
        let value = new_value(edit, seen);
        let keeper = match edit.header.as_str() {
            _ if !keeps_originals || value.as_deref() == Ok("") => None,
            ":path" => Some("x-envoy-original-path"),
            ":authority" => Some("x-envoy-original-host"),
            _ => None,
        };
        if let Some(keeper) = keeper {
            let original = seen
                .headers
                .first(&edit.header)
                .map(|it| it.unwrap_or_default().into());
            seen.headers.set(keeper, original);
        }
        apply(edit, value, &mut seen.headers);
    }
}

pub(super) fn edit_response(edits: Vec<&Edit>, headers: &mut Headers, seen: &mut Seen) {
    for edit in edits {
        // A format reads the response as it is so far.
        if let Response::Came { headers: shown, .. } = &mut seen.response {
            shown.clone_from(headers);
        }
        apply(edit, new_value(edit, seen), headers);
    }
}

fn new_value(edit: &Edit, seen: &Seen) -> Known<String> {
    let name = &edit.header;
    let path_and_query = || -> Known<_> {
        let whole = seen.headers.path()?;
        Ok(whole.split_at(without_query(whole).len()))
    };
    match &edit.change {
        Change::Remove | Change::RemoveMatching(_) => Ok(String::new()),
        Change::Add { value, .. } => value.text(seen, "", ResponseHeaders::Shown),
        Change::ReplacePrefix(matched, with) => {
            let (path, query) = path_and_query()?;
            let matched = matched.as_deref().unwrap_or(path);
            let is_replaced =
                |start: &str| start.eq_ignore_ascii_case(matched) || !seen.spares_other_starts;
            Ok(match path.split_at_checked(matched.len()) {
                Some((start, rest)) if is_replaced(start) => {
                    format!("{with}{rest}{query}")
                }
                _ => String::new(),
            })
        }
        Change::Substitute(pattern, with) => {
            let (path, query) = path_and_query()?;
            Ok(pattern.replace_all(path, with)? + if name == ":path" { query } else { "" })
        }
        Change::Unknown => Err(Unknown(format!(
            "what {} does to `{name}` is not worked out here",
            edit.place.short()
        ))),
    }
}

fn apply(edit: &Edit, value: Known<String>, headers: &mut Headers) {
    match edit.change {
        Change::Remove => headers.remove(&edit.header),
        Change::RemoveMatching(_) => {
            headers.remove_if(|it| !it.starts_with(':') && edit.touches(it))
        }
        Change::Add {
            keeps_empty: false, ..
        }
        | Change::ReplacePrefix(..)
            if value.as_deref() == Ok("") => {}
        Change::Add { mode, .. } => add(headers, &edit.header, value, mode),
        _ => headers.set(&edit.header, value),
    }
}

fn add(headers: &mut Headers, name: &str, value: Known<String>, mode: AddMode) {
    match mode {
        AddMode::Append => headers.append(name, value),
        AddMode::IfAbsent if headers.has(name) => {}
        AddMode::OverwriteIfPresent if !headers.has(name) => {}
        AddMode::IfAbsent | AddMode::Overwrite | AddMode::OverwriteIfPresent => {
            headers.set(name, value);
        }
    }
}

/// Runs the rules of a `header_to_metadata` filter on a request's or a response's headers.
pub(super) fn copy_headers(rules: &[HeaderCopy], headers: &mut Headers, seen: &mut Seen) {
    for rule in rules {
        let found = match &rule.cookie {
            Some(name) => headers
                .cookie(name)
                .map(|it| it.filter(|it| !it.is_empty()).map(String::from)),
            None => headers.joined(&rule.header).map(|it| it.map(String::from)),
        };
        if rule.removes {
            headers.remove(&rule.header);
        }
        let (target, found) = match found.transpose() {
            Some(found) => (&rule.if_present, found),
            None => (&rule.if_missing, Ok(String::new())),
        };
        let Some(target) = target else { continue };
        let path = [target.namespace.as_str(), &target.key];
        match copied(target, found) {
            Ok(Some(value)) => set_metadata(&mut seen.metadata, &path, value),
            Ok(None) => {}
            Err(unknown) => seen
                .unknown_metadata
                .push((path.map(String::from), unknown)),
        }
    }
}

fn copied(target: &CopyTarget, found: Known<String>) -> Known<Option<Value>> {
    let text = match (&target.value, &target.rewrite) {
        (Some(value), _) => value.clone(),
        (None, Some((pattern, with))) => pattern.replace_all(&found?, with)?,
        (None, None) => found?,
    };
    if text.is_empty() || text.len() >= TOO_LONG_TO_COPY {
        Ok(None)
    } else if target.is_encoded {
        Err(Unknown("an encoded header is not decoded here".into()))
    } else if target.is_number {
        Ok(text.trim().parse::<f64>().ok().map(Value::from))
    } else {
        Ok(Some(text.into()))
    }
}
