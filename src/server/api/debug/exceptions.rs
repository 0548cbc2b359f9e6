//! The routes that set, list and remove exceptions. Each needs the token.

use std::{sync::Arc, time::Duration};

use axum::{Json, body::Body};
use serde::{Deserialize, de::DeserializeOwned};
use serde_json::Value;

use super::port::{Answered, ApiError, Authorized, DebugPort};
use crate::{
    admin::{ExceptionError, Listing, Order, Registry},
    limiter::exceptions::{Listed, Size},
    model::{Error, Unit, duration},
    server::api::{
        json::{TextRequest, read_body, request_of},
        service::Failure,
    },
};

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct SetBody {
    domain: String,
    descriptors: Vec<String>,
    /// A number, a text, or a list of those.
    #[serde(default)]
    limit: Value,
    #[serde(default)]
    unlimited: bool,
    r#for: Option<String>,
    note: Option<String>,
    #[serde(default)]
    without_rule: bool,
}

impl SetBody {
    fn order(&self) -> Result<Order, Error> {
        let sizes = match &self.limit {
            Value::Null => Vec::new(),
            Value::Array(sizes) => sizes.iter().map(size).collect::<Result<_, _>>()?,
            one => vec![size(one)?],
        };
        if sizes.is_empty() != self.unlimited {
            let mistake = "an exception needs either `limit` or `unlimited: true`";
            return Err(Error::BadRequest(mistake.into()));
        }
        Ok(Order {
            sizes,
            lifetime: self.r#for.as_deref().map(lifetime).transpose()?,
            note: self.note.clone(),
            without_rule: self.without_rule,
        })
    }
}

fn size(value: &Value) -> Result<Size, Error> {
    let parsed = match value {
        Value::String(text) => text.parse::<Size>(),
        other => other.to_string().parse(),
    };
    parsed.map_err(|mistake| Error::BadRequest(mistake.to_string()))
}

/// A duration as the settings take it, or a whole number of days.
fn lifetime(text: &str) -> Result<Duration, Error> {
    let days = text.strip_suffix('d').and_then(|it| it.parse::<u32>().ok());
    let in_days = days.map(|days| Duration::from_secs(Unit::Day.seconds()) * days);
    let longest = Duration::from_secs(Unit::MAX_WINDOW_SECONDS);
    match in_days.or_else(|| duration::parse(text)) {
        Some(lifetime) if !lifetime.is_zero() && lifetime <= longest => Ok(lifetime),
        _ => Err(Error::BadRequest(format!(
            "`for` is `{text}`, but must be above 0 and at most ten years, as in 90s, 1h30m or 7d"
        ))),
    }
}

async fn read<T: DeserializeOwned>(body: Body) -> Result<T, Failure> {
    serde_json::from_slice(&read_body(body).await?).map_err(Failure::malformed)
}

fn registry(port: &DebugPort) -> Result<Arc<Registry>, ApiError> {
    let registry = port.service.health.exceptions.clone();
    registry.ok_or(ApiError::AdminIsOff)
}

/// A change runs in a task of its own, so that it is logged even if its caller leaves.
async fn finish(
    change: impl Future<Output = Result<Vec<Listed>, ExceptionError>> + Send + 'static,
) -> Answered<Listing> {
    Ok(Json(Listing {
        exceptions: tokio::spawn(change).await??,
        stale: None,
    }))
}

pub(super) async fn list(Authorized(port): Authorized) -> Answered<Listing> {
    let listing = registry(&port)?.list().await?;
    Ok(Json(listing))
}

pub(super) async fn set(Authorized(port): Authorized, body: Body) -> Answered<Listing> {
    let registry = registry(&port)?;
    let body: SetBody = read(body).await?;
    let request = request_of(&body.domain, &body.descriptors)?;
    let order = body.order()?;
    finish(async move { registry.set(&request, &order).await }).await
}

pub(super) async fn remove(Authorized(port): Authorized, body: Body) -> Answered<Listing> {
    let registry = registry(&port)?;
    let body: TextRequest = read(body).await?;
    let request = request_of(&body.domain, &body.descriptors)?;
    finish(async move { registry.remove(&request).await }).await
}
