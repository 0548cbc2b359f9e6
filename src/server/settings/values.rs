//! Reads a variable as a typed value, in the forms that Go takes.

use std::{fmt::Display, ops::RangeInclusive, str::FromStr, sync::Arc, time::Duration};

use http::{HeaderMap, HeaderName, HeaderValue};
use rustls::pki_types::ServerName;

use super::env::Env;
use crate::{
    model::duration,
    net::tls::{ClientTls, ClientTlsOptions, KeyPair, TlsFile},
};

/// An integer as Go's source would write it: `1_000`, `0x10`, `0o17`, `017` or `0b11`.
fn go_integer(text: &str) -> Option<u64> {
    let digits = text.replace('_', "").to_ascii_lowercase();
    let digits = digits.strip_prefix('+').unwrap_or(&digits);
    for (prefix, radix) in [("0x", 16), ("0o", 8), ("0b", 2), ("0", 8)] {
        if let Some(digits) = digits.strip_prefix(prefix) {
            return u64::from_str_radix(digits, radix).ok();
        }
    }
    digits.parse().ok()
}

impl Env {
    /// An empty value is taken for an unset one, as templates often leave.
    pub fn parsed<T>(
        &mut self,
        name: &str,
        default: &str,
        accepted: &str,
        parse: impl Fn(&str) -> Option<T>,
    ) -> Option<T> {
        let value = self.text(name, default);
        if !value.trim().is_empty() {
            match parse(value.trim()) {
                Some(parsed) => return Some(parsed),
                None => self.reject(name, &value, accepted),
            }
        }
        if default.is_empty() {
            return None;
        }
        parse(default)
    }

    pub fn flag(&mut self, name: &str, default: bool) -> bool {
        let parse = |text: &str| match text {
            "1" | "t" | "T" | "true" | "True" | "TRUE" => Some(true),
            "0" | "f" | "F" | "false" | "False" | "FALSE" => Some(false),
            _ => None,
        };
        self.parsed(name, &default.to_string(), "true or false", parse)
            .unwrap_or(default)
    }

    /// Reads a flag that is off by default, and the variables that only matter when it is on.
    pub fn if_on<T>(&mut self, flag: &str, read: impl FnOnce(&mut Self) -> T) -> Option<T> {
        let is_on = self.flag(flag, false);
        self.when(is_on, &format!("{flag} is off"), read)
    }

    pub fn number<T: FromStr + PartialOrd + Display + Copy>(
        &mut self,
        name: &str,
        default: T,
        range: RangeInclusive<T>,
    ) -> T {
        let accepted = format!("a number from {} to {}", range.start(), range.end());
        let parse = |text: &str| {
            let decimal = go_integer(text).map_or(text.to_owned(), |integer| integer.to_string());
            decimal.parse().ok().filter(|number| range.contains(number))
        };
        self.parsed(name, &default.to_string(), &accepted, parse)
            .unwrap_or(default)
    }

    pub fn duration(&mut self, name: &str, default: &str) -> Duration {
        self.parsed(name, default, duration::ACCEPTED, duration::parse)
            .unwrap_or_default()
    }

    /// For an interval, where zero would spin.
    pub fn positive_duration(&mut self, name: &str, default: &str) -> Duration {
        let accepted = "a duration of at least 1ms, such as 250ms, 10s or 1h30m";
        let parse = |text: &str| duration::parse(text).filter(|parsed| parsed.as_millis() >= 1);
        self.parsed(name, default, accepted, parse)
            .unwrap_or_default()
    }

    /// Zero means none.
    pub fn optional_duration(&mut self, name: &str, default: &str) -> Option<Duration> {
        Some(self.duration(name, default)).filter(|duration| !duration.is_zero())
    }

    /// One of `choices`, in any letter case. The first is the default.
    pub fn choice<T: Copy, const N: usize>(&mut self, name: &str, choices: [(&str, T); N]) -> T {
        let accepted = format!("one of {}", choices.map(|(name, _)| name).join(", "));
        let parse = |text: &str| {
            let found = choices
                .iter()
                .find(|(name, _)| name.eq_ignore_ascii_case(text));
            found.map(|(_, choice)| *choice)
        };
        let (default_name, default) = choices[0];
        self.parsed(name, default_name, &accepted, parse)
            .unwrap_or(default)
    }

    pub fn list(&mut self, name: &str) -> Vec<String> {
        self.text(name, "")
            .split(',')
            .map(str::trim)
            .filter(|item| !item.is_empty())
            .map(str::to_owned)
            .collect()
    }

    /// `key:value,key:value`, with the given separator.
    pub fn pairs(&mut self, name: &str, separator: char) -> Vec<(String, String)> {
        let items = self.list(name);
        let mut pairs = Vec::new();
        for (item, number) in items.iter().zip(1..) {
            match item.split_once(separator) {
                Some((key, value)) if !key.trim().is_empty() => {
                    pairs.push((key.trim().to_owned(), value.trim().to_owned()));
                }
                _ => {
                    // A header may hold a token.
                    let shown = if name.contains("HEADERS") {
                        "[hidden]".into()
                    } else {
                        items.join(",")
                    };
                    let pair = format!("key{separator}value");
                    let accepted = format!("{pair},{pair}, which item {number} is not");
                    self.reject(name, &shown, &accepted);
                }
            }
        }
        pairs
    }

    /// Headers as `name:value,name:value`.
    pub fn headers(&mut self, name: &str) -> HeaderMap {
        let mut headers = HeaderMap::new();
        for (key, value) in self.pairs(name, ':') {
            match (key.parse::<HeaderName>(), value.parse::<HeaderValue>()) {
                (Ok(key), Ok(mut value)) => {
                    value.set_sensitive(true);
                    headers.append(key, value);
                }
                _ => {
                    let shown = format!("{key}:[hidden]");
                    self.reject(name, &shown, "a valid header name and value");
                }
            }
        }
        headers
    }

    pub fn tls_file(&mut self, name: &str) -> Option<TlsFile> {
        self.optional(name).map(|path| TlsFile::new(name, path))
    }

    pub fn key_pair(&mut self, certificate_name: &str, key_name: &str) -> Option<KeyPair> {
        match (self.tls_file(certificate_name), self.tls_file(key_name)) {
            (Some(certificate), Some(key)) => return Some(KeyPair { certificate, key }),
            (Some(file), None) | (None, Some(file)) => self.mistake(format!(
                "{file} is set alone; {certificate_name} and {key_name} go together"
            )),
            (None, None) => {}
        }
        None
    }

    pub fn server_name(&mut self, name: &str) -> Option<ServerName<'static>> {
        self.parsed(name, "", "a host name or an IP address", |text| {
            text.to_owned().try_into().ok()
        })
    }

    /// The usual `_CACERT`, `_CLIENT_CERT` and `_CLIENT_KEY`.
    pub fn tls_files(&mut self, prefix: &str) -> ClientTlsOptions {
        ClientTlsOptions {
            ca: self.tls_file(&format!("{prefix}_CACERT")),
            key_pair: self.key_pair(
                &format!("{prefix}_CLIENT_CERT"),
                &format!("{prefix}_CLIENT_KEY"),
            ),
            ..ClientTlsOptions::default()
        }
    }

    /// The files are read now, so that a wrong path stops the start.
    pub fn client_tls(&mut self, options: &ClientTlsOptions) -> Option<Arc<ClientTls>> {
        let loaded = self.is_active().then(|| ClientTls::new(options))?;
        self.accept(loaded)
    }
}
