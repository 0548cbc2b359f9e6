//! The file that `exception export` writes and `import` reads. Users keep it, so a test pins its form.

use std::{collections::BTreeMap, fmt};

use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::order::ExceptionError;
use crate::{
    limiter::exceptions::{Exception, Origin, Resolved, Size},
    model::{Descriptor, Micros, Request, SECOND, text::printable_json},
    rules::Rules,
    yaml,
};

/// Above a full table of the longest rows.
pub(crate) const MAX_BACKUP_BYTES: usize = 64 << 20;
const UNLIMITED: &str = "unlimited";

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields, expecting = "an object with `exceptions`")]
pub(crate) struct Backup {
    /// The number of rows, by which a lost one is noticed.
    count: Option<usize>,
    pub(super) exceptions: Vec<BackupRow>,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields, expecting = "an exception")]
pub(super) struct BackupRow {
    pub domain: String,
    pub descriptor: String,
    pub limit: Sizes,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub note: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub expires_at: Option<Time>,
    /// A row that is written by hand has none, and none of the fields below but `without_rule`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub set_at: Option<Time>,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub without_rule: bool,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    shared: bool,
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    hashed_under: BTreeMap<String, String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    origin: Option<Origin>,
    /// The one that it had when it was exported.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub problem: Option<String>,
}

impl Backup {
    /// The rows are in a fixed order, so that two exports differ only where the table does.
    pub(super) fn new(mut exceptions: Vec<BackupRow>) -> Self {
        exceptions.sort_by(|one, other| {
            (&one.domain, &one.descriptor).cmp(&(&other.domain, &other.descriptor))
        });
        Self {
            count: Some(exceptions.len()),
            exceptions,
        }
    }

    pub fn read(bytes: &[u8]) -> Result<Self, ExceptionError> {
        let bad_file = |cause: String| ExceptionError::BadFile(vec![cause]);
        let text = yaml::decode(bytes);
        if text.lossy {
            return Err(bad_file(
                "it is neither UTF-8 nor UTF-16, or is cut short".into(),
            ));
        }
        let backup: Self =
            serde_json::from_str(&text.content).map_err(|error| match error.is_eof() {
                true => bad_file(format!("it is cut short, at line {}", error.line())),
                false => bad_file(error.to_string()),
            })?;
        let rows = backup.exceptions.len();
        match backup.count {
            Some(count) if count != rows => Err(bad_file(format!(
                "its `count` is {count}, but its rows number {rows}; if you have added or removed rows, correct `count` or leave it out"
            ))),
            _ => Ok(backup),
        }
    }
}

/// JSON with a row on each line, for `diff` and `grep`.
impl fmt::Display for Backup {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "{{\"count\": {}, \"exceptions\": [",
            self.exceptions.len()
        )?;
        for (index, row) in self.exceptions.iter().enumerate() {
            let text = serde_json::to_string(row).map_err(|_| fmt::Error)?;
            let comma = if index > 0 { "," } else { "" };
            write!(f, "{comma}\n{}", printable_json(text))?;
        }
        writeln!(f, "\n]}}")
    }
}

impl BackupRow {
    pub fn of(rules: &Rules, resolved: &Resolved, problem: Option<String>) -> Self {
        let exception = &resolved.exception;
        let stored = Descriptor::new(exception.entries.iter().cloned());
        Self {
            domain: exception.domain.clone(),
            descriptor: with_secrets_hashed(rules, &exception.domain, stored).to_string(),
            limit: Sizes(exception.sizes.clone()),
            note: exception.note.clone(),
            expires_at: exception.expires_at.map(Time),
            set_at: Some(Time(exception.set_at)),
            without_rule: false,
            shared: exception.shared,
            hashed_under: exception.hashed_under.clone(),
            origin: exception.origin.clone(),
            problem,
        }
    }

    /// The exception that an exported row was made from.
    pub fn restored(&self, rules: &Rules, descriptor: Descriptor, set_at: Micros) -> Exception {
        let entries = with_secrets_hashed(rules, &self.domain, descriptor).entries;
        Exception {
            domain: self.domain.clone(),
            entries: entries.into_iter().map(|it| (it.key, it.value)).collect(),
            hashed_under: self.hashed_under.clone(),
            origin: self.origin.clone(),
            sizes: self.limit.0.clone(),
            shared: self.shared,
            note: self.note.clone(),
            set_at,
            expires_at: self.expires_at.map(|it| it.0),
        }
    }
}

/// A value is stored in clear if its key became secret only later.
fn with_secrets_hashed(rules: &Rules, domain: &str, mut descriptor: Descriptor) -> Descriptor {
    let request = Request::new(domain, [descriptor.clone()]);
    let request = rules.prepare_command(&request);
    let prepared = request.descriptors.iter().flat_map(|it| &it.entries);
    for (entry, prepared) in descriptor.entries.iter_mut().zip(prepared) {
        if rules.is_secret(domain, entry) {
            entry.value.clone_from(&prepared.value);
        }
    }
    descriptor
}

/// `unlimited`, a size, or a list of sizes. It is empty for a client that is exempt.
#[derive(Clone, Serialize, Deserialize)]
#[serde(try_from = "Value", into = "Value")]
pub(super) struct Sizes(pub Vec<Size>);

impl TryFrom<Value> for Sizes {
    type Error = String;

    fn try_from(value: Value) -> Result<Self, String> {
        if value == UNLIMITED {
            return Ok(Self(Vec::new()));
        }
        match Size::all_in(&value).map_err(|mistake| mistake.to_string())? {
            sizes if sizes.is_empty() => {
                Err(format!("`limit` must hold a size, or be `{UNLIMITED}`"))
            }
            sizes => Ok(Self(sizes)),
        }
    }
}

impl From<Sizes> for Value {
    fn from(Sizes(sizes): Sizes) -> Self {
        match &sizes[..] {
            [] => UNLIMITED.into(),
            [only] => only.to_string().into(),
            several => several.iter().map(Size::to_string).collect(),
        }
    }
}

/// Written as in RFC 3339. It is also read in Unix seconds, as `exception list` gives it.
#[derive(Clone, Copy, Serialize, Deserialize)]
#[serde(try_from = "Value", into = "Value")]
pub(super) struct Time(pub Micros);

impl TryFrom<Value> for Time {
    type Error = String;

    fn try_from(value: Value) -> Result<Self, String> {
        let time = match &value {
            Value::String(text) => text.parse::<Timestamp>().ok(),
            other => other
                .as_i64()
                .and_then(|it| Timestamp::from_second(it).ok()),
        };
        let micros = time.and_then(|it| it.as_microsecond().try_into().ok());
        micros
            .map(Self)
            .ok_or_else(|| format!("{value} is not a time, such as 2027-01-31T23:00:00Z"))
    }
}

impl From<Time> for Value {
    fn from(Time(micros): Time) -> Self {
        let time = micros
            .try_into()
            .ok()
            .and_then(|it| Timestamp::from_microsecond(it).ok());
        time.map_or((micros / SECOND).into(), |it| it.to_string().into())
    }
}
