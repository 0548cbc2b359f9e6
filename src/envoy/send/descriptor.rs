//! Runs one item's actions.

use base64::{Engine, prelude::BASE64_URL_SAFE_NO_PAD};
use ipnet::IpNet;
use serde_json::Value;

use super::{
    call::{Cause, Outcome, Reason},
    stream::Stream,
};
use crate::{
    envoy::{
        config::{
            Action, Addend, Feature, Item, JwtClaim, MAX_ADDEND, MetadataSource, OverrideSource,
            Source,
        },
        expression::{Condition, Format, ResponseHeaders},
        seen::{Known, MetadataKey, Response, Unknown},
    },
    model::{Descriptor, Entry, Override, Unit},
};

enum Step<'c> {
    Entry(String),
    Skip,
    Drop(Cause<'c>),
}

impl<'c> Stream<'c> {
    pub(super) fn run(&self, item: &'c Item, stage: u32) -> Outcome<'c> {
        let dropped = |cause| Outcome::Dropped(Reason(cause));
        if !item.is_for_stage(stage) {
            return dropped(Cause::OtherStage(item, stage));
        }
        let mut doubt = None;
        if let Some(enabled) = &item.enabled {
            match self.proxy.share(enabled) {
                0.0 => return dropped(Cause::Disabled(&enabled.runtime_key)),
                1.0 => {}
                share => {
                    doubt = Some(Unknown(format!(
                        "it is sent for {}% of requests",
                        share * 100.0
                    )))
                }
            }
        }

        let (mut descriptor, mut skipped, mut unknown) = (Descriptor::default(), Vec::new(), None);
        for action in &item.actions {
            match self.step(action) {
                Ok(Step::Entry(value)) => descriptor.entries.push(Entry {
                    key: action.key.clone(),
                    value,
                }),
                Ok(Step::Skip) => skipped.push(Reason(Cause::Absent(action))),
                Ok(Step::Drop(cause)) => return dropped(cause),
                // A later action may still drop the item for sure.
                Err(cause) => unknown = unknown.or(Some(cause)),
            }
        }
        if let Some(addend) = &item.addend {
            descriptor.refund = addend.is_refund && self.proxy.has(Feature::REFUND);
            match self.addend(addend) {
                Ok(None) => return dropped(Cause::NoAddend(addend)),
                Ok(hits) => descriptor.hits = hits,
                Err(cause) => doubt = Some(Unknown(format!("its addend is not known: {cause}"))),
            }
        }
        match item.limit.as_ref().map_or(Ok(None), |it| self.limit(it)) {
            Ok(limit) => descriptor.limit = limit,
            Err(cause) => doubt = Some(Unknown(format!("it may send an override: {cause}"))),
        }
        match unknown {
            Some(cause) => Outcome::Unknown(cause),
            None => Outcome::Sent {
                descriptor,
                skipped,
                doubt,
            },
        }
    }

    fn step(&self, action: &'c Action) -> Known<Step<'c>> {
        if Condition::all_hold(&action.conditions, &self.seen)? != action.expects_match {
            return Ok(Step::Drop(Cause::Mismatch(action)));
        }
        let is_input = matches!(
            action.source,
            Source::HeaderInput(_) | Source::ParameterInput(_)
        );
        Ok(
            match self
                .value(&action.source)?
                .or_else(|| action.default.clone())
            {
                Some(value) if is_input && value.is_empty() => Step::Skip,
                Some(value) => Step::Entry(value),
                None if action.skips => Step::Skip,
                None => Step::Drop(Cause::Absent(action)),
            },
        )
    }

    fn value(&self, source: &Source) -> Known<Option<String>> {
        let (seen, headers) = (&self.seen, &self.seen.headers);
        let text = |format: &Format, missing| format.text(seen, missing, ResponseHeaders::Hidden);
        Ok(match source {
            Source::FormatIfEnabled(format) if !self.proxy.formats_values() => {
                Some(format.written.clone())
            }
            Source::Format(format) | Source::FormatIfEnabled(format) => {
                Some(text(format, "")?).filter(|it| !it.is_empty())
            }
            Source::ConnectionFormat(format) => Some(text(format, "-")?),
            Source::OwnCluster => match &self.proxy.bootstrap {
                Some(bootstrap) => Some(bootstrap.service_cluster.clone().unwrap_or_default()),
                None => return Err(Unknown("the files do not show Envoy's own cluster".into())),
            },
            Source::DestinationCluster => Some(self.cluster.clone()?),
            Source::Header(name) => headers.first(name)?.map(Into::into),
            Source::HeaderInput(name) => headers.joined(name)?.map(Into::into),
            Source::Parameter(name) | Source::ParameterInput(name) => {
                headers.decoded_parameter(name)?
            }
            Source::ResponseInput => None,
            Source::Address => Some(seen.known(seen.client)?.to_string()),
            Source::Network(v4, v6) => {
                let length = if seen.client.is_ipv4() { v4 } else { v6 };
                IpNet::new(seen.known(seen.client)?, *length)
                    .ok()
                    .map(|it| it.trunc().to_string())
            }
            Source::Metadata(source, key) => {
                let text = self.metadata(*source, key)?.and_then(Value::as_str);
                text.filter(|it| !it.is_empty()).map(Into::into)
            }
            Source::Cel(cel) => cel.text(seen, ResponseHeaders::Hidden)?,
            Source::JwtClaim(token) => self.claim(token)?,
            Source::Other(name) => {
                return Err(Unknown(format!(
                    "the extension `{name}` may give anything, as it is not run here"
                )));
            }
        })
    }

    fn metadata(&self, source: MetadataSource, key: &MetadataKey) -> Known<Option<&Value>> {
        let unseen = |owner| Unknown(format!("the files do not show the metadata of {owner}"));
        match source {
            MetadataSource::Dynamic => self.seen.metadata(key),
            MetadataSource::Route => Ok(self.way.and_then(|way| key.find(&way.route.metadata))),
            MetadataSource::Cluster => {
                let metadata = self.proxy.clusters.get(&self.cluster.clone()?);
                Ok(key.find(metadata.ok_or_else(|| unseen("the cluster"))?))
            }
            MetadataSource::Locality if matches!(self.seen.response, Response::NotYet) => Ok(None),
            MetadataSource::Locality => Err(unseen("the host that is chosen")),
        }
    }

    fn claim(&self, token: &JwtClaim) -> Known<Option<String>> {
        let carrier = match &token.cookie {
            Some(name) => self.seen.headers.cookie(name)?,
            None => self.seen.headers.first(&token.header)?,
        };
        let claim = || {
            let parts = Vec::from_iter(carrier?.strip_prefix(&token.prefix)?.split('.'));
            let [_header, payload, _signature] = parts[..] else {
                return None;
            };
            let payload = BASE64_URL_SAFE_NO_PAD
                .decode(payload.trim_end_matches('='))
                .ok()?;
            let claims: Value = serde_json::from_slice(&payload).ok()?;
            let claim = token
                .claim
                .split('.')
                .try_fold(&claims, |it, name| it.get(name))?;
            claim.as_str().map(String::from)
        };
        Ok(claim())
    }

    /// `None` drops the descriptor.
    fn addend(&self, addend: &Addend) -> Known<Option<u64>> {
        let response = match self.proxy.has(Feature::RESPONSE_ADDEND) {
            true => ResponseHeaders::Shown,
            false => ResponseHeaders::Hidden,
        };
        let number = addend
            .amount
            .text(&self.seen, "", response)?
            .trim()
            .parse::<f64>();
        let valid = number
            .ok()
            .filter(|it| (0.0..=f64::from(MAX_ADDEND)).contains(it));
        Ok(valid.map(|it| it as u64))
    }

    fn limit(&self, limit: &OverrideSource) -> Known<Option<Override>> {
        let fields = match limit {
            OverrideSource::Constant(limit) => {
                return Ok(self.proxy.has(Feature::CONSTANT_LIMIT).then_some(*limit));
            }
            OverrideSource::Metadata(key) => self.seen.metadata(key)?,
        };
        Ok(fields.and_then(|fields| {
            let name = fields.get("unit")?.as_str()?;
            // Envoy's own list of units has no week.
            let is_named = |unit: &Unit| *unit != Unit::Week && unit.wire_name() == name;
            Some(Override {
                requests: fields.get("requests_per_unit")?.as_f64()? as u32,
                unit: Some(Unit::ALL.into_iter().find(is_named)?),
                multiplier: None,
            })
        }))
    }
}
