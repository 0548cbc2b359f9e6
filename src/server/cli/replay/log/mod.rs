//! Reads one line of a log.

mod access;
mod access_json;
mod access_text;
mod cause;
mod descriptors;
mod gaps;
mod json;
mod through_envoy;

pub(super) use self::{cause::Cause, gaps::Gaps};
use super::exchange::Exchange;
use crate::{envoy::Config, model::Micros};

pub(super) const FORMS: &str = r#"A line is JSON, with its time in Unix seconds or RFC 3339:
  {"time": "2027-01-31T23:00:00Z", "domain": "api", "descriptors": ["user=alice"]}
With --envoy it is a line of Envoy's access log, as its default text:
  [2027-01-31T23:00:00.000Z] "GET /orders HTTP/1.1" 200 - 0 512 12 11 "198.51.100.7" "curl/8.5" "id" "shop.example" "10.0.0.2:80"
or as JSON with the field names of Istio or Envoy Gateway, where any other field is a header:
  {"start_time": "2027-01-31T23:00:00.000Z", "method": "GET", "authority": "shop.example", "path": "/orders", "x-user": "alice"}"#;

pub(super) struct Format<'c> {
    /// With it, the lines are those of an access log.
    pub envoy: Option<&'c Config>,
    /// Whether a line that cannot be read may be shown.
    pub shows_text: bool,
}

impl Format<'_> {
    /// No two lines have the same `number`.
    pub fn read(
        &self,
        line: &str,
        number: u64,
        gaps: &mut Gaps,
    ) -> Result<(Micros, Exchange), Cause> {
        let Some(config) = self.envoy else {
            return descriptors::read(line).map_err(|cause| match read_access(line) {
                Ok(_) => "this is a line of Envoy's access log, which needs --envoy".into(),
                Err(_) => cause,
            });
        };
        let access = read_access(line).map_err(|cause| match descriptors::read(line) {
            Ok(_) => "this line has its descriptors already, so leave --envoy out".into(),
            Err(_) => cause,
        })?;
        let exchange = through_envoy::exchange(config, &access, number, gaps)?;
        Ok((access.time, exchange))
    }
}

fn read_access(line: &str) -> Result<access::Access<'_>, Cause> {
    match line.starts_with('{') {
        true => access_json::read(line),
        false => access_text::read(line),
    }
}
