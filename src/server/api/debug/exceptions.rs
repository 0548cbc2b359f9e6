//! The routes for exceptions.

use std::time::Duration;

use axum::body::{Body, to_bytes};
use http::Uri;
use serde::Deserialize;
use serde_json::Value;
use tokio::time::timeout;

use super::{
    guards::{MayChange, MayRead},
    port::{Answered, Json, json_of, query_of},
};
use crate::{
    admin::{self, Backup, Granted, Imported, Listing, MAX_BACKUP_BYTES, Order},
    limiter::exceptions::Size,
    model::{Error, Unit, duration},
    server::api::{json::request_of, service::Failure},
};

const UPLOAD_TIMEOUT: Duration = Duration::from_secs(30);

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
        let sizes = Size::all_in(&self.limit).map_err(|it| Error::BadRequest(it.to_string()))?;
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

fn lifetime(text: &str) -> Result<Duration, Error> {
    let longest = Duration::from_secs(Unit::MAX_WINDOW_SECONDS);
    match duration::parse(text) {
        Some(lifetime) if !lifetime.is_zero() && lifetime <= longest => Ok(lifetime),
        _ => Err(Error::BadRequest(format!(
            "`for` is `{text}`, but must be above 0 and at most ten years, as in 90s, 1h30m or 7d"
        ))),
    }
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct RemoveBody {
    domain: String,
    descriptors: Vec<String>,
}

pub(super) async fn list(MayRead(port): MayRead) -> Answered<Listing> {
    Ok(Json(port.exceptions.list().await?))
}

pub(super) async fn set(MayChange(port): MayChange, body: Body) -> Answered<Listing<Granted>> {
    let body: SetBody = json_of(body).await?;
    let request = request_of(&body.domain, &body.descriptors)?;
    let mut granted = port.exceptions.set(&request, &body.order()?).await?;
    admin::add_counts(&port.service.limiter, &request, &mut granted).await;
    Ok(Json(Listing::of(granted)))
}

pub(super) async fn remove(MayChange(port): MayChange, body: Body) -> Answered<Listing> {
    let body: RemoveBody = json_of(body).await?;
    let request = request_of(&body.domain, &body.descriptors)?;
    Ok(Json(Listing::of(port.exceptions.remove(&request).await?)))
}

pub(super) async fn export(MayRead(port): MayRead) -> Answered<Backup> {
    Ok(Json(port.exceptions.export().await?))
}

/// A full table is larger than any other body may be.
pub(super) async fn import(MayChange(port): MayChange, uri: Uri, body: Body) -> Answered<Imported> {
    let options = query_of(&uri)?;
    let upload = timeout(UPLOAD_TIMEOUT, to_bytes(body, MAX_BACKUP_BYTES)).await;
    let bytes = upload.map_err(|_| Failure::Expired)?.map_err(|cause| {
        let most = MAX_BACKUP_BYTES >> 20;
        Failure::malformed(format!("{cause}; a file of exceptions may take {most} MiB"))
    })?;
    let backup = Backup::read(&bytes)?;
    Ok(Json(port.exceptions.import(&backup, options).await?))
}
