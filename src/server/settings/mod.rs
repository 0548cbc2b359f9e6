//! Turns the environment into typed settings, once, at start. `docs/settings.md` describes each variable.

mod env;
mod go_runtime;
mod near_miss;
mod redis;
mod replies;
mod serving;
mod source;
mod statsd;
mod store;
mod telemetry;
#[cfg(test)]
mod tests;
mod traces;
mod values;
mod xds;

use std::{collections::HashMap, path::Path};

use env::Env;
pub(crate) use serving::{ServingSettings, debug_address, grpc_address, http_address, tokens};
pub(crate) use source::RuleSettings;
pub(crate) use store::{StoreChoice, StoreSettings, local_cache_bytes};
pub(crate) use telemetry::{StatsSettings, TelemetrySettings};

use crate::{
    limiter::{self, Advertise, KeyFormat},
    rules::LoadOptions,
};

pub(crate) type Variables = HashMap<String, String>;

/// Every mistake, shown one a line.
#[derive(Debug, thiserror::Error)]
#[error("{}", .0.join("\n"))]
pub(crate) struct Mistakes(Vec<String>);

pub(crate) struct Settings {
    pub serving: ServingSettings,
    pub rules: RuleSettings,
    pub store: StoreSettings,
    pub deciding: limiter::Options,
    pub telemetry: TelemetrySettings,
    /// What to say once at start: settings that have no effect, and why.
    pub notes: Vec<String>,
}

fn reading<T>(
    variables: Variables,
    read: impl FnOnce(&mut Env) -> Option<T>,
) -> Result<T, Mistakes> {
    let mut env = Env::new(variables);
    match read(&mut env) {
        Some(value) if env.mistakes.is_empty() => Ok(value),
        _ => Err(Mistakes(env.mistakes)),
    }
}

impl Settings {
    /// `config` is the `--config` flag, which names the rules and makes memory the default store.
    pub fn read(variables: Variables, config: Option<&Path>) -> Result<Self, Mistakes> {
        reading(variables, |env| Self::read_from(env, config))
    }

    fn read_from(env: &mut Env, config: Option<&Path>) -> Option<Self> {
        source::excuse_envoy_gateway(env);
        let serving = serving::read(env);
        let deciding = limiter::Options {
            headers: serving.replies.needs_headline(),
            advertise: serving.replies.advertise(),
            ..deciding(env)
        };
        let (rules, store) = (
            source::read(env, config),
            store::read(env, config.is_some(), &deciding.key_prefix),
        );
        let telemetry = telemetry::read(env);
        go_runtime::ignore(env);
        env.note_near_misses();
        Some(Self {
            serving,
            rules: rules?,
            store: store?,
            deciding,
            telemetry,
            notes: env.notes.clone(),
        })
    }
}

fn deciding(env: &mut Env) -> limiter::Options {
    limiter::Options {
        key_prefix: env.text("CACHE_KEY_PREFIX", ""),
        key_format: env.choice(
            "CACHE_KEY_FORMAT",
            [
                ("reference", KeyFormat::Reference),
                ("escaped", KeyFormat::Escaped),
            ],
        ),
        has_per_second_store: false,
        stop_increment: env.flag("STOP_CACHE_KEY_INCREMENT_WHEN_OVERLIMIT", false),
        shadow_mode: env.flag("SHADOW_MODE", false),
        quota_mode: env.flag("QUOTA_MODE", false),
        near_limit_ratio: env.number("NEAR_LIMIT_RATIO", 0.8, 0.0..=1.0),
        sanitize_metric_dots: env.flag("SANITIZE_DESCRIPTOR_METRIC_DOTS", false),
        headers: false,
        advertise: Advertise::Never,
        response_metadata: env.flag("RESPONSE_DYNAMIC_METADATA", false),
        refusal_metadata: env.flag("REFUSAL_DYNAMIC_METADATA", false),
    }
}

/// What the offline commands need in order to see rules and keys as the server would.
pub(crate) fn offline(env: &mut Env) -> (LoadOptions, limiter::Options) {
    (source::load_options(env), deciding(env))
}

/// The name of every variable.
pub(crate) fn names() -> Vec<String> {
    let mut env = Env::default();
    Settings::read_from(&mut env, None);
    env.known.into_iter().map(|(name, _)| name).collect()
}

/// For a command that needs only some of the settings, such as where the server listens.
pub(crate) fn only<T>(variables: Variables, read: fn(&mut Env) -> T) -> Result<T, Mistakes> {
    reading(variables, |env| Some(read(env)))
}
