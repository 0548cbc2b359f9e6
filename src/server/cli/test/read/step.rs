//! Reads one step of a test.

use super::values::{self, count_within, items};
use crate::{
    envoy::{HttpRequest, HttpResponse, split_port},
    model::{Descriptor, Override, Request, Unit},
    server::cli::test::{
        expectation::Expectation,
        schema::{DESCRIPTOR, EXPECT, LIMIT, REQUEST, RESPONSE, STEP},
        suite::{Action, Exchange, MOST_TIMES, Message, Sending, Step},
    },
    yaml::{Field, Fields, Reader, Yaml},
};

const OF_REQUESTS: [&str; 2] = ["metadata", "response"];
const OF_DESCRIPTORS: [&str; 4] = ["domain", "descriptors", "refund", "limit"];

/// `None` after a mistake.
pub(super) fn step<'y>(reader: &mut Reader, node: &'y Yaml<'y>, has_envoy: bool) -> Option<Step> {
    let fields = reader.mapping(node, &STEP, &[])?;
    let place = reader.place(node);
    if let Some(wait) = fields.get("wait") {
        forbid(
            reader,
            &fields,
            |name| name != "wait",
            "beside `wait`; start a step of its own with `- `",
        );
        let action = Action::Wait(reader.duration(wait)?);
        return Some(Step { place, action });
    }
    let message = if let Some(request) = fields.get("request") {
        forbid(
            reader,
            &fields,
            |name| OF_DESCRIPTORS.contains(&name),
            "beside `request`, as Envoy's configuration gives it",
        );
        if !has_envoy {
            reader.error(
                request.value,
                "a step with a `request` needs `envoy`, at the top of the file",
            );
        }
        exchange(reader, request, &fields).map(|it| Message::Http(it.into()))
    } else if fields.get("descriptors").is_some() {
        forbid(
            reader,
            &fields,
            |name| OF_REQUESTS.contains(&name),
            "without a `request`",
        );
        call(reader, node, &fields).map(Message::Descriptors)
    } else {
        if !["wait", "request", "descriptors"]
            .iter()
            .any(|it| fields.is_misspelt(it))
        {
            reader.error(node, "a step needs `descriptors`, `request` or `wait`");
        }
        None
    };
    let is_request = fields.get("request").is_some();
    let expectation = fields
        .get_or_null("expect")
        .map(|it| expectation(reader, it, is_request));
    let times = fields
        .get("times")
        .and_then(|it| count_within(reader, it, 1..=MOST_TIMES));
    let every = fields.get("every").and_then(|it| reader.duration(it));
    if fields.is_misspelt("expect") {
        return None;
    }
    let action = Action::Send(Box::new(Sending {
        message: message?,
        times: times.unwrap_or(1),
        every: every.unwrap_or_default(),
        expectation,
    }));
    Some(Step { place, action })
}

fn forbid(reader: &mut Reader, fields: &Fields, is_forbidden: impl Fn(&str) -> bool, reason: &str) {
    for field in fields.iter().filter(|it| is_forbidden(it.name)) {
        reader.error(
            field.value,
            format!("`{}` has no meaning {reason}", field.name),
        );
    }
}

fn call<'y>(reader: &mut Reader, node: &Yaml, fields: &Fields<'y>) -> Option<Request> {
    let domain = reader.required(node, fields, "domain");
    let (list, mut descriptors) = (fields.get("descriptors")?, Vec::new());
    for item in items(reader, node, fields, "descriptors") {
        let descriptor = match item.pairs() {
            None => values::descriptor(reader, list.with_value(item))
                .map(|it| with_amounts(reader, fields, it)),
            Some(_) => {
                let own = reader.mapping(item, &DESCRIPTOR, &[])?;
                reader.required(item, &own, "descriptor")?;
                let descriptor = values::descriptor(reader, own.get("descriptor")?)?;
                let descriptor = with_amounts(reader, fields, descriptor);
                Some(with_amounts(reader, &own, descriptor))
            }
        };
        descriptors.extend(descriptor);
    }
    Some(Request::new(domain?, descriptors))
}

/// Gives a descriptor the `addend`, `refund` and `limit` of a mapping.
fn with_amounts(reader: &mut Reader, fields: &Fields, mut descriptor: Descriptor) -> Descriptor {
    let mut count = |name| fields.get(name).and_then(|it| reader.count(it));
    descriptor = match (count("addend"), count("refund")) {
        (Some(hits), None) => descriptor.hits(hits),
        (None, Some(hits)) => descriptor.refund(hits),
        (None, None) => descriptor,
        (Some(_), Some(_)) => {
            forbid(
                reader,
                fields,
                |name| name == "refund",
                "beside `addend`; it is the number of hits to give back",
            );
            descriptor
        }
    };
    descriptor.limit = fields
        .get("limit")
        .and_then(|it| limit(reader, it))
        .or(descriptor.limit);
    descriptor
}

fn limit(reader: &mut Reader, field: Field) -> Option<Override> {
    let fields = reader.mapping(field.value, &LIMIT, &[])?;
    let name = reader.required(field.value, &fields, "unit")?;
    let unit = Unit::from_name(name);
    if unit.is_none() {
        reader.unknown_choice(fields.get("unit")?, name, &Unit::ALL.map(Unit::name));
    }
    reader.required(field.value, &fields, "requests_per_unit")?;
    let requests = count_within(
        reader,
        fields.get("requests_per_unit")?,
        0..=u32::MAX.into(),
    )?;
    Some(Override {
        requests: requests as u32,
        unit,
        multiplier: None,
    })
}

fn exchange(reader: &mut Reader, field: Field, step: &Fields) -> Option<Exchange> {
    let fields = reader.mapping(field.value, &REQUEST, &[])?;
    let mut request = HttpRequest {
        has_all_metadata: true,
        ..HttpRequest::default()
    };
    let texts = [
        ("method", &mut request.method),
        ("host", &mut request.host),
        ("path", &mut request.path),
    ];
    for (name, text) in texts {
        if let Some(stated) = fields.get(name).and_then(|it| reader.text(it)) {
            *text = stated.into();
        }
    }
    if let Some(path) = fields
        .get("path")
        .filter(|_| !request.path.starts_with('/'))
    {
        reader.expected(path, "a path that starts with `/`");
    }
    request.port = split_port(&request.host).1;
    request.set_headers(values::headers(reader, fields.get("headers")));
    let address = fields
        .get("address")
        .and_then(|it| values::parsed(reader, it, "an IP address"));
    request.peer = address.unwrap_or(request.peer);
    request.via = values::scalars(reader, fields.get("via"));
    request.metadata = values::metadata(reader, step.get("metadata"));

    let addend = step
        .get("addend")
        .and_then(|it| count_within(reader, it, 1..=u32::MAX.into()));
    let mut exchange = Exchange {
        request,
        addend: addend.unwrap_or(0) as u32,
        response: HttpResponse::with_status(200),
        response_time: Default::default(),
    };
    if let Some(field) = step.get("response") {
        let fields = reader.mapping(field.value, &RESPONSE, &[])?;
        let status = fields
            .get("status")
            .and_then(|it| count_within(reader, it, 100..=599));
        exchange.response = HttpResponse {
            status: status.unwrap_or(200) as u16,
            headers: values::headers(reader, fields.get("headers")),
            metadata: values::metadata(reader, fields.get("metadata")),
        };
        exchange.response_time = fields
            .get("after")
            .and_then(|it| reader.duration(it))
            .unwrap_or_default();
    }
    Some(exchange)
}

fn expectation(reader: &mut Reader, field: Field, is_request: bool) -> Expectation {
    let is_empty = field.value.is_null() || field.value.pairs().is_some_and(|it| it.is_empty());
    if is_empty {
        reader.error(
            field.value,
            "this `expect` expects nothing; state `allowed` or `refused`, say",
        );
    }
    let Some(fields) = (!is_empty)
        .then(|| reader.mapping(field.value, &EXPECT, &[]))
        .flatten()
    else {
        return Expectation::default();
    };
    for empty in fields.iter().filter(|it| !it.has_value()) {
        reader.error(
            empty.value,
            format!("`{}` has no value, and so expects nothing", empty.name),
        );
    }
    if !is_request {
        forbid(
            reader,
            &fields,
            |name| name == "sends_after",
            "without a `request`",
        );
    }
    let mut count = |name| fields.get(name).and_then(|it| reader.count(it));
    let (allowed, refused, remaining) = (count("allowed"), count("refused"), count("remaining"));
    let trial_refused = count("trial_refused");
    let mut descriptors = |name| {
        let field = fields.get(name)?;
        let items = reader.list(Some(field)).iter();
        Some(
            items
                .filter_map(|it| values::descriptor(reader, field.with_value(it)))
                .collect(),
        )
    };
    Expectation {
        allowed,
        refused,
        trial_refused,
        remaining,
        sends: descriptors("sends"),
        sends_after: descriptors("sends_after"),
        retry_after: fields.get("retry_after").and_then(|it| reader.duration(it)),
        refused_by: fields
            .get("refused_by")
            .and_then(|it| reader.text(it))
            .map(Into::into),
    }
}
