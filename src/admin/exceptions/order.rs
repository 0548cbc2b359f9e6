//! Checks the exception that an operator asks for, against the rules in force.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use crate::{
    limiter::exceptions::{Client, Exception, NoEffect, Origin, Resolved, Size, Target},
    model::{Descriptor, Error, Micros},
    rules::Rules,
    store::redis::TableError,
};

/// Every replica holds them all, and reads them again after each change.
pub(crate) const MAX_EXCEPTIONS: usize = 10_000;
/// For the domain, the descriptor and the sizes together.
const MAX_CLIENT_BYTES: usize = 1_024;
const MAX_NOTE_BYTES: usize = 500;

#[derive(Clone, Debug, Default)]
pub(crate) struct Order {
    /// Empty to exempt the client.
    pub sizes: Vec<Size>,
    pub lifetime: Option<Duration>,
    pub note: Option<String>,
    /// The descriptor need not reach a rule, as its limit is an override.
    pub without_rule: bool,
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum ExceptionError {
    #[error(transparent)]
    Request(#[from] Error),
    #[error("{0}")]
    UnknownDomain(String),
    #[error(
        "{descriptor} has no limit ({reasons}). Give all its entries, as `headgate counters` shows \
         them. Only if Envoy sends it with an override, pass --without-rule, or in a file set `without_rule`"
    )]
    NoRule { descriptor: String, reasons: String },
    #[error("{descriptor}: {cause}")]
    NoEffect { descriptor: String, cause: NoEffect },
    #[error("{descriptor}: {problem} (--force imports it all the same)")]
    Void { descriptor: String, problem: String },
    #[error("nothing was imported: {}", .0.join("; "))]
    BadFile(Vec<String>),
    #[error("`{0}` and `{1}` name the same limit; keep one of the two")]
    SameLimit(Size, Size),
    #[error("{what} is {length} bytes long; the length limit is {most} bytes")]
    TooLong {
        what: &'static str,
        length: usize,
        most: usize,
    },
    #[error(
        "there is room for {MAX_EXCEPTIONS} exceptions; remove some, or give these clients a rule"
    )]
    Full,
    #[error("{descriptor} has no exception in the domain {domain}")]
    NotFound { domain: String, descriptor: String },
    #[error(
        "memcached cannot keep exceptions: it may evict any key at any time, and cannot list \
         them; use Redis, or give the client a rule"
    )]
    Memcached,
    #[error("cannot read the exceptions from Redis: {0}")]
    Unread(String),
    #[error("Redis did not confirm the change, so list the exceptions to see if it was made: {0}")]
    Unconfirmed(String),
}

impl From<TableError> for ExceptionError {
    fn from(cause: TableError) -> Self {
        Self::Unread(cause.to_string())
    }
}

fn check_length(what: &'static str, length: usize, most: usize) -> Result<(), ExceptionError> {
    if length > most {
        return Err(ExceptionError::TooLong { what, length, most });
    }
    Ok(())
}

fn secret_options(rules: &Rules, client: &Client) -> BTreeMap<String, String> {
    let mut by_key = BTreeMap::new();
    for entry in &client.prepared.entries {
        let options = rules.key_options(&client.domain, entry);
        if options.secret {
            by_key.insert(entry.key.clone(), options.to_string());
        }
    }
    by_key
}

impl Order {
    /// The exception for one descriptor.
    pub(crate) fn resolve(
        &self,
        rules: &Rules,
        domain: &str,
        descriptor: &Descriptor,
        now: Micros,
    ) -> Result<Resolved, ExceptionError> {
        let client = Client::of(rules, domain, descriptor.clone());
        self.check_rule(rules, &client)?;
        // The operator's own text is needed, as a hash does not show a network's length.
        if let Some((key, length)) = client.wider_network(rules, &descriptor.entries) {
            return Err(ExceptionError::NoEffect {
                descriptor: client.counted,
                cause: NoEffect::WiderNetwork(key, length),
            });
        }
        self.check_form(&client)?;

        let entries = client.prepared.entries.iter().cloned();
        let entries = Vec::from_iter(entries.map(|entry| (entry.key, entry.value)));
        let exception = Exception {
            domain: domain.to_owned(),
            origin: Some(Origin::of(rules, &entries, &client)),
            entries,
            hashed_under: secret_options(rules, &client),
            sizes: self.sizes_for(&client),
            shared: client.is_shared,
            note: self.note.clone().filter(|note| !note.is_empty()),
            set_at: now,
            expires_at: self.lifetime.map(|it| now + it.as_micros() as Micros),
        };
        let resolved = Resolved::new(rules, Arc::new(exception), None);
        match &resolved.policy {
            Ok(_) => Ok(resolved),
            Err(cause) => Err(ExceptionError::NoEffect {
                descriptor: client.counted,
                cause: cause.clone(),
            }),
        }
    }

    fn check_rule(&self, rules: &Rules, client: &Client) -> Result<(), ExceptionError> {
        if rules.domain(&client.domain).is_none() {
            let reason = rules.why_no_domain(&client.domain);
            return Err(ExceptionError::UnknownDomain(reason));
        }
        if client.found.rule.is_some() || self.without_rule {
            return Ok(());
        }
        let reasons = rules.why_no_limit(&client.domain, &client.prepared.entries);
        Err(ExceptionError::NoRule {
            descriptor: client.prepared.to_string(),
            reasons: reasons.join("; "),
        })
    }

    pub(super) fn check_form(&self, client: &Client) -> Result<(), ExceptionError> {
        self.check_sizes(client)?;
        self.check_lengths(client)
    }

    fn check_sizes(&self, client: &Client) -> Result<(), ExceptionError> {
        for limit in client.found.policy.iter().flat_map(|it| &it.limits) {
            let mut naming = self.sizes.iter().filter(|size| size.is_for(limit));
            if let (Some(first), Some(second)) = (naming.next(), naming.next()) {
                return Err(ExceptionError::SameLimit(first.clone(), second.clone()));
            }
        }
        Ok(())
    }

    fn check_lengths(&self, client: &Client) -> Result<(), ExceptionError> {
        let sizes: usize = self.sizes.iter().map(|size| size.to_string().len()).sum();
        let length = client.domain.len() + client.prepared.to_string().len() + sizes;
        check_length("the exception", length, MAX_CLIENT_BYTES)?;
        let note = self.note.as_deref().unwrap_or_default();
        check_length("the note", note.len(), MAX_NOTE_BYTES)
    }

    /// A bare size gets the window that it was meant for, so that no edit of the rule turns 500 a
    /// day into 500 a second.
    fn sizes_for(&self, client: &Client) -> Vec<Size> {
        let mut sizes = self.sizes.clone();
        let limits = client.found.policy.as_ref().map(|it| &it.limits[..]);
        if let ([size], Some([limit])) = (&mut sizes[..], limits)
            && size.target == Target::Every
            && size.requests > 0
        {
            size.target = Target::of(limit);
        }
        sizes
    }
}
