//! The variables for the headers and the body that a reply gives Envoy.

use super::env::Env;
use crate::server::api::{Draft, ReplyOptions, ResponseHeaders};

const ARE_OFF: &str = "LIMIT_RESPONSE_HEADERS_ENABLED is off";

pub(super) fn read(env: &mut Env) -> ReplyOptions {
    let in_response = env.flag("LIMIT_RESPONSE_HEADERS_ENABLED", false);
    let in_request = env.flag("LIMIT_REQUEST_HEADERS_ENABLED", false);
    let formats = [
        ("reference", None),
        ("draft-11", Some(Draft::Eleven)),
        ("draft-12", Some(Draft::Twelve)),
    ];
    let draft = env.when(in_response, ARE_OFF, |env| {
        env.choice("LIMIT_RESPONSE_HEADERS_FORMAT", formats)
    });
    let draft = draft.flatten();

    let needs_names = in_request || (in_response && draft.is_none());
    let otherwise = match draft {
        Some(_) => "LIMIT_RESPONSE_HEADERS_FORMAT has names of its own",
        None => ARE_OFF,
    };
    let names = env.when(needs_names, otherwise, |env| {
        [
            header_name(env, "LIMIT_LIMIT_HEADER", "RateLimit-Limit"),
            header_name(env, "LIMIT_REMAINING_HEADER", "RateLimit-Remaining"),
            header_name(env, "LIMIT_RESET_HEADER", "RateLimit-Reset"),
        ]
    });
    let names = names.unwrap_or_default();
    let request_headers = env.when(in_request, "LIMIT_REQUEST_HEADERS_ENABLED is off", |env| {
        [
            header_name(env, "LIMIT_REQUEST_LIMIT_HEADER", ""),
            header_name(env, "LIMIT_REQUEST_REMAINING_HEADER", ""),
            header_name(env, "LIMIT_REQUEST_RESET_HEADER", ""),
        ]
    });
    ReplyOptions {
        request_headers: request_headers.map(|own| or_else(own, &names)),
        response_headers: in_response.then_some(match draft {
            Some(draft) => ResponseHeaders::EveryLimit(draft),
            None => ResponseHeaders::Headline(names),
        }),
        has_problem_body: env.choice("REFUSAL_BODY", [("none", false), ("problem", true)]),
    }
}

fn or_else(mut names: [String; 3], defaults: &[String; 3]) -> [String; 3] {
    for (name, default) in names.iter_mut().zip(defaults) {
        if name.is_empty() {
            name.clone_from(default);
        }
    }
    names
}

/// In the letter case that it was written in.
fn header_name(env: &mut Env, name: &str, default: &str) -> String {
    let valid = |text: &str| {
        text.parse::<http::HeaderName>()
            .ok()
            .map(|_| text.to_owned())
    };
    env.parsed(name, default, "a header name", valid)
        .unwrap_or_default()
}
