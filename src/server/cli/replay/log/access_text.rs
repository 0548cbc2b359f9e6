//! Reads a line in Envoy's default text, or in Istio's, which has more fields.
//!
//! ```text
//! [time] "method path protocol" status flags received sent duration upstream-time
//!     "x-forwarded-for" "user-agent" "x-request-id" "host" "upstream-host"
//! ```
//!
//! Istio adds two words and a quoted one after the flags. At the end it adds the cluster, three
//! addresses, the server's name and the route. Envoy escapes no quote, and a client may send one, so
//! the fields around the user agent are read from the line's two ends.

use super::{
    access::{Access, field},
    cause::Cause,
    json,
};

const BETWEEN_QUOTED: &str = "\" \"";

pub(super) fn read(line: &str) -> Result<Access<'_>, Cause> {
    let unknown = "this is neither JSON, nor the default text of Envoy or of Istio";
    let (time, access) = split(line).ok_or(unknown)?;
    let time = json::time(time)?;
    Access { time, ..access }.checked()
}

fn split(line: &str) -> Option<(&str, Access<'_>)> {
    let (time, rest) = line.strip_prefix('[')?.split_once("] \"")?;
    let [method, path, _protocol, status, rest] = first(rest, " ")?;
    let (words, mut rest) = rest.split_once(" \"")?;
    let mut counts = words.rsplit(' ');
    if words.split(' ').count() < 5 {
        // What follows is Istio's reason for a failure of the transport.
        let (words, headers) = rest.split_once("\" ")?.1.split_once(" \"")?;
        (counts, rest) = (words.rsplit(' '), headers);
    }
    let duration = counts.nth(1)?;

    let (quoted, last_words) = rest.rsplit_once('"')?;
    let (forwarded_for, quoted) = quoted.split_once(BETWEEN_QUOTED)?;
    let mut from_the_end = quoted.rsplitn(4, BETWEEN_QUOTED).skip(1);
    let mut next = || from_the_end.next();
    let (host, request_id, user_agent) = (next()?, next()?, next()?);
    let headers = [
        ("x-forwarded-for", forwarded_for),
        ("user-agent", user_agent),
        ("x-request-id", request_id),
    ];
    let mut access = Access {
        method: field(method.into()),
        host: field(host.into()),
        path: field(path.into()),
        headers: Vec::from(headers.map(|(name, value)| (name.into(), field(value.into())))),
        status: field(status.into()),
        duration: field(duration.into()),
        ..Access::default()
    };
    if let Some([cluster, _, local, remote, _, route]) = first(last_words.trim_start(), " ") {
        access.cluster = field(cluster.into());
        access.local_address = field(local.into());
        access.remote_address = field(remote.into());
        access.route = field(route.into());
    }
    Some((time, access))
}

/// The last of the parts is all the rest.
fn first<'t, const N: usize>(text: &'t str, separator: &str) -> Option<[&'t str; N]> {
    let (mut parts, mut found) = (text.splitn(N, separator), [""; N]);
    for part in &mut found {
        *part = parts.next()?;
    }
    Some(found)
}
