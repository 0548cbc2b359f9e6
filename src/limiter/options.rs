//! The settings that bear on a verdict, its keys and its stats.

#[derive(Clone, Debug, Default)]
pub(crate) struct Options {
    pub key_prefix: String,
    pub key_format: KeyFormat,
    /// Limits by the second are counted on a Redis of their own.
    pub has_per_second_store: bool,
    pub stop_increment: bool,
    pub shadow_mode: bool,
    pub quota_mode: bool,
    pub near_limit_ratio: f32,
    pub sanitize_metric_dots: bool,
    pub headers: bool,
    pub advertise: Advertise,
    pub response_metadata: bool,
    pub refusal_metadata: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum KeyFormat {
    /// Ambiguous, but shared with replicas of the reference.
    #[default]
    Reference,
    Escaped,
}

/// Which decisions list every limit of their request.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Advertise {
    #[default]
    Never,
    OnRefusal,
    Always,
}
