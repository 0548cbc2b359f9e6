//! Log lines, as text or as JSON, on standard error.

use std::{fmt, io::Write, sync::mpsc, time::Duration};

use serde_json::{Map, Value};
use tracing::{
    Event, Level, Subscriber,
    field::{Field, Visit},
    level_filters::LevelFilter,
};
use tracing_subscriber::{Layer, filter::Targets, layer::Context, prelude::*};

use super::REFUSAL_LOG_TARGET;
use crate::model::text::{on_one_line, printable_json};

/// Lines wait here for the writing thread, so a blocked pipe never blocks a call. Further ones are
/// dropped.
const QUEUED_LINES: usize = 4_096;
/// Fields can hold a client's text.
const LONGEST_FIELD: usize = 2_048;
const FLUSH_TIMEOUT: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum LogFormat {
    #[default]
    Text,
    Json,
}

enum Message {
    Line(String),
    Flush(mpsc::SyncSender<()>),
}

/// Writes out the queued lines when dropped.
pub(crate) struct Logs(mpsc::SyncSender<Message>);

impl Drop for Logs {
    fn drop(&mut self) {
        let (done, flushed) = mpsc::sync_channel(1);
        if self.0.try_send(Message::Flush(done)).is_ok() {
            _ = flushed.recv_timeout(FLUSH_TIMEOUT);
        }
    }
}

/// Libraries are left out at every level: they log each frame, and headers that may hold secrets.
pub(crate) fn install(level: LevelFilter, format: LogFormat) -> Logs {
    let (queue, messages) = mpsc::sync_channel(QUEUED_LINES);
    let writer = std::thread::Builder::new()
        .name("logs".into())
        .spawn(move || {
            for message in messages {
                match message {
                    Message::Line(line) => _ = std::io::stderr().write_all(line.as_bytes()),
                    Message::Flush(done) => _ = done.send(()),
                }
            }
        });
    let targets = Targets::new()
        .with_target(env!("CARGO_CRATE_NAME"), level)
        .with_target(REFUSAL_LOG_TARGET, LevelFilter::INFO);
    let subscriber = tracing_subscriber::registry()
        .with(Lines {
            format,
            queue: queue.clone(),
        })
        .with(targets);
    if writer.is_err() || tracing::subscriber::set_global_default(subscriber).is_err() {
        eprintln!("cannot set up logging");
    }
    Logs(queue)
}

struct Lines {
    format: LogFormat,
    queue: mpsc::SyncSender<Message>,
}

impl<S: Subscriber> Layer<S> for Lines {
    fn on_event(&self, event: &Event<'_>, _: Context<'_, S>) {
        let mut fields = EventFields::default();
        event.record(&mut fields);
        let level = match *event.metadata().level() {
            // As the reference spells it.
            Level::WARN => "warning".to_owned(),
            other => other.as_str().to_ascii_lowercase(),
        };
        let line = match self.format {
            LogFormat::Text => text_line(&level, fields),
            LogFormat::Json => json_line(&level, fields),
        };
        _ = self.queue.try_send(Message::Line(line));
    }
}

fn timestamp() -> String {
    format!("{:.3}", jiff::Timestamp::now())
}

fn text_line(level: &str, fields: EventFields) -> String {
    let mut text = fields.message;
    for (name, value) in fields.others {
        text += &format!(" {name}={value}");
    }
    format!("{} {level} {}\n", timestamp(), on_one_line(&text))
}

fn json_line(level: &str, fields: EventFields) -> String {
    let mut object = Map::new();
    object.insert("@timestamp".into(), timestamp().into());
    object.insert("level".into(), level.into());
    object.insert("@message".into(), fields.message.into());
    for (name, value) in fields.others {
        object.insert(name.into(), value);
    }
    printable_json(Value::Object(object).to_string()) + "\n"
}

#[derive(Default)]
struct EventFields {
    message: String,
    others: Vec<(&'static str, Value)>,
}

impl Visit for EventFields {
    fn record_debug(&mut self, field: &Field, value: &dyn fmt::Debug) {
        self.record_str(field, &format!("{value:?}"));
    }

    fn record_str(&mut self, field: &Field, text: &str) {
        let text = if text.len() > LONGEST_FIELD {
            format!("{}…", &text[..text.floor_char_boundary(LONGEST_FIELD)])
        } else {
            text.to_owned()
        };
        if field.name() == "message" {
            self.message = text
        } else {
            self.others.push((field.name(), text.into()))
        }
    }

    fn record_bool(&mut self, field: &Field, value: bool) {
        self.others.push((field.name(), value.into()));
    }

    fn record_u64(&mut self, field: &Field, value: u64) {
        self.others.push((field.name(), value.into()));
    }
}
