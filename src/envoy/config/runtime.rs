//! The values that a bootstrap gives Envoy's runtime.

use foldhash::HashMap;
use serde_json::Value;

pub(in crate::envoy) const FORMATS_VALUES: &str =
    "envoy.reloadable_features.enable_formatter_for_ratelimit_action_descriptor_value";

#[derive(Debug, Default)]
pub(in crate::envoy) struct Runtime {
    pub values: HashMap<String, Value>,
    /// A layer on disk or from a control plane may set more.
    pub has_unseen_layer: bool,
}

/// A share of requests, from 0 to 1, which a runtime key may override.
#[derive(Clone, Debug)]
pub(in crate::envoy) struct Share {
    pub default: f64,
    pub runtime_key: String,
}

impl Share {
    pub fn all_unless(runtime_key: impl Into<String>) -> Self {
        Self {
            default: 1.0,
            runtime_key: runtime_key.into(),
        }
    }
}

impl Runtime {
    pub fn flag(&self, key: &str) -> Option<bool> {
        let value = self.values.get(key)?;
        value.as_bool().or_else(|| value.as_str()?.parse().ok())
    }

    pub fn is_on(&self, key: &str) -> bool {
        self.flag(key) == Some(true)
    }

    pub fn fraction(&self, key: &str) -> Option<f64> {
        fraction(self.values.get(key)?)
    }
}

/// A percentage, or a numerator with its denominator.
pub(in crate::envoy) fn fraction(value: &Value) -> Option<f64> {
    let number = |value: &Value| value.as_f64().or_else(|| value.as_str()?.parse().ok());
    let Value::Object(fields) = value else {
        let percent = number(value).or(value.as_bool().map(f64::from))?;
        return Some((percent / 100.0).min(1.0));
    };
    let denominator = match fields.get("denominator") {
        Some(name) if name == "TEN_THOUSAND" || name == 1 => 1e4,
        Some(name) if name == "MILLION" || name == 2 => 1e6,
        _ => 1e2,
    };
    let numerator = fields.get("numerator").and_then(number).unwrap_or(0.0);
    Some((numerator / denominator).min(1.0))
}
