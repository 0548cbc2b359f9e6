//! The variables for StatsD and DogStatsD.

use super::env::Env;
use crate::{
    model::go_regex,
    net::Address,
    telemetry::{
        Sink,
        mogrifier::Mogrifier,
        statsd::{Destination, StatsdOptions},
    },
};

/// The variables that Datadog's libraries turn into tags.
const DATADOG_TAGS: [(&str, &str); 4] = [
    ("DD_ENTITY_ID", "dd.internal.entity_id"),
    ("DD_ENV", "env"),
    ("DD_SERVICE", "service"),
    ("DD_VERSION", "version"),
];
const SOCKET_SCHEMES: [&str; 3] = ["unix://", "unixgram://", "unixstream://"];

#[derive(Clone, Copy, PartialEq)]
enum StatsdProtocol {
    Tcp,
    Udp,
    UdpOverIpv6,
}

pub(super) fn read(env: &mut Env, tags: &[(String, String)]) -> Vec<StatsdOptions> {
    let uses_dog = env.flag("USE_DOG_STATSD", false);
    // Both use one address, so beside DogStatsD the default must not send everything twice.
    let uses_plain = env.flag("USE_STATSD", true) && (!uses_dog || env.is_set("USE_STATSD"));
    let protocol = env.when(uses_plain, "plain StatsD is off (USE_STATSD)", protocol);
    let dog = env.when(uses_dog, "USE_DOG_STATSD is off", |env| {
        (dog_tags(env, tags), mogrifiers(env))
    });
    env.ignore(
        &[
            "GOSTATS_FLUSH_INTERVAL_SECONDS",
            "GOSTATS_LOGGING_SINK_DISABLED",
        ],
        "the reference ignores it too",
    );

    let all_off = "neither USE_STATSD nor USE_DOG_STATSD is on";
    let shared = env.when(uses_plain || uses_dog, all_off, |env| {
        (
            env.text("STATSD_HOST", "localhost"),
            env.number("STATSD_PORT", 8125, 1..=u16::MAX),
            env.positive_duration("STATS_FLUSH_INTERVAL", "10s"),
        )
    });
    let (host, port, interval) = shared.unwrap_or_default();
    let plain = protocol.map(|protocol| StatsdOptions {
        destination: destination(&host, port, protocol),
        sink: Sink::Statsd,
        tags: tags.to_vec(),
        mogrifiers: Vec::new(),
        interval,
    });
    let dog = dog.map(|(tags, mogrifiers)| StatsdOptions {
        destination: dog_destination(&host, port),
        sink: Sink::DogStatsd,
        tags,
        mogrifiers,
        interval,
    });
    plain.into_iter().chain(dog).collect()
}

fn protocol(env: &mut Env) -> StatsdProtocol {
    let choices = [
        ("tcp", StatsdProtocol::Tcp),
        ("tcp4", StatsdProtocol::Tcp),
        ("tcp6", StatsdProtocol::Tcp),
        ("udp", StatsdProtocol::Udp),
        ("udp4", StatsdProtocol::Udp),
        ("udp6", StatsdProtocol::UdpOverIpv6),
    ];
    env.leniently(|env| env.choice("STATSD_PROTOCOL", choices))
}

fn destination(host: &str, port: u16, protocol: StatsdProtocol) -> Destination {
    let host = match host.trim_matches(['[', ']']) {
        "" => "localhost".to_owned(),
        host => host.to_owned(),
    };
    match protocol {
        StatsdProtocol::Tcp => Destination::Tcp(Address::Tcp { host, port }),
        StatsdProtocol::Udp | StatsdProtocol::UdpOverIpv6 => Destination::Udp {
            host,
            port,
            prefers_ipv6: protocol == StatsdProtocol::UdpOverIpv6,
        },
    }
}

fn dog_destination(host: &str, port: u16) -> Destination {
    match SOCKET_SCHEMES
        .iter()
        .find_map(|scheme| host.strip_prefix(scheme))
    {
        Some(path) => Destination::Unix {
            path: path.into(),
            port,
        },
        None => destination(host, port, StatsdProtocol::Udp),
    }
}

fn dog_tags(env: &mut Env, extra_tags: &[(String, String)]) -> Vec<(String, String)> {
    let mut tags = Vec::new();
    for (name, tag) in DATADOG_TAGS {
        if let Some(value) = env.shared(name, Env::optional) {
            tags.push((tag.to_owned(), value));
        }
    }
    tags.extend_from_slice(extra_tags);
    env.ignore_shared(
        &["DD_AGENT_HOST", "DD_DOGSTATSD_PORT", "DD_DOGSTATSD_URL"],
        "STATSD_HOST and STATSD_PORT name the agent, as in the reference",
    );
    env.ignore_shared(
        &["DD_ORIGIN_DETECTION_ENABLED"],
        "no container id is sent; DD_ENTITY_ID tells the agent where stats come from",
    );
    tags
}

fn mogrifiers(env: &mut Env) -> Vec<Mogrifier> {
    let names = env.list("USE_DOG_STATSD_MOGRIFIERS");
    Vec::from_iter(names.iter().filter_map(|name| mogrifier(env, name)))
}

fn mogrifier(env: &mut Env, listed: &str) -> Option<Mogrifier> {
    let prefix = format!("DOG_STATSD_MOGRIFIER_{}", listed.to_uppercase());
    let pattern_variable = format!("{prefix}_PATTERN");
    let name_variable = format!("{prefix}_NAME");
    let pattern = env.optional(&pattern_variable);
    let name = env.optional(&name_variable);
    let tags = env.pairs(&format!("{prefix}_TAGS"), ':');
    let (Some(pattern), Some(name)) = (pattern, name) else {
        env.mistake(format!(
            "USE_DOG_STATSD_MOGRIFIERS lists {listed}, \
             so {pattern_variable} and {name_variable} must be set"
        ));
        return None;
    };
    let regex = match go_regex::compile(pattern.trim()) {
        Ok(regex) => regex,
        Err(cause) => {
            let accepted = format!("a regular expression ({cause})");
            env.reject(&pattern_variable, &pattern, &accepted);
            return None;
        }
    };
    let mogrifier = Mogrifier {
        pattern: regex,
        name,
        tags,
    };
    if let Some(group) = mogrifier.missing_group() {
        env.note(format!(
            "{pattern_variable} has no group {group}, so ${group} is sent as it is written"
        ));
    }
    Some(mogrifier)
}
