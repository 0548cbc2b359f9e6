//! Reads a line that states its descriptors.

use std::borrow::Cow;

use serde::Deserialize;
use serde_json::{Value, json};

use super::{
    cause::Cause,
    json::{self, Scalar},
};
use crate::{
    model::{Descriptor, Micros, Request},
    server::{
        api::json::parse_request,
        cli::replay::exchange::{Call, Exchange},
    },
};

/// Any other field is passed over.
#[derive(Deserialize)]
struct Line<'l> {
    #[serde(borrow, default)]
    time: Scalar<'l>,
    #[serde(borrow, default)]
    domain: Scalar<'l>,
    #[serde(borrow)]
    descriptors: Option<Vec<Scalar<'l>>>,
    #[serde(alias = "hitsAddend", alias = "addend")]
    hits_addend: Option<u32>,
}

pub(super) fn read(text: &str) -> Result<(Micros, Exchange), Cause> {
    if !text.starts_with('{') {
        return Err("this is not a JSON object".into());
    }
    let line: Line = serde_json::from_str(text).map_err(|error| match error.is_data() {
        true => "a field is repeated, `descriptors` is no list, or `hits_addend` no count".into(),
        false => json::syntax_cause(&error),
    })?;
    let time = json::time(&line.time.0.ok_or("`time` is missing")?)?;
    let domain = line.domain.0.ok_or("`domain` is missing")?;
    let descriptors = line.descriptors.ok_or("`descriptors` is missing")?;
    let descriptors = match descriptors.iter().all(|it| it.0.is_some()) {
        true => from_texts(descriptors.iter().filter_map(|it| it.0.as_ref()))?,
        false => from_objects(text)
            .ok_or("the descriptors must all be text, or all be as /json takes them")?,
    };
    let request = Request {
        domain: domain.into_owned(),
        descriptors,
        hits: line.hits_addend.unwrap_or_default(),
    };
    request.check().map_err(|cause| cause.to_string())?;
    let calls = vec![Call {
        request,
        is_enforced: true,
        ends_if_refused: Vec::new(),
    }];
    let exchange = Exchange {
        calls,
        ..Exchange::default()
    };
    Ok((time, exchange))
}

fn from_texts<'t>(texts: impl Iterator<Item = &'t Cow<'t, str>>) -> Result<Vec<Descriptor>, Cause> {
    let parsed: Result<_, _> = texts.map(|text| text.parse()).collect();
    parsed.map_err(|_| {
        r"a descriptor is not key=value,key=value; write a comma in a value as \,".into()
    })
}

/// These can have an addend, a refund or an override.
fn from_objects(text: &str) -> Option<Vec<Descriptor>> {
    let mut line: Value = serde_json::from_str(text).ok()?;
    let body = json!({ "descriptors": line.get_mut("descriptors")?.take() });
    let request = parse_request(body.to_string().as_bytes(), false).ok()?;
    Some(request.descriptors)
}
