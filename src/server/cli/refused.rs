//! `headgate refused`.

use clap::Args;
use http::Method;
use serde::{Deserialize, Serialize};

use super::{Outcome, debug_port::DebugPort, print, print_json, words};

#[derive(Args)]
pub(super) struct Refused {
    #[command(flatten)]
    port: DebugPort,
    /// Print one JSON document
    #[arg(long)]
    json: bool,
}

#[derive(Serialize, Deserialize)]
struct Answer {
    clients: Vec<Client>,
}

#[derive(Serialize, Deserialize)]
struct Client {
    domain: String,
    descriptor: String,
    refusals: u64,
    request: serde_json::Value,
}

impl Refused {
    pub fn run(self) -> Outcome {
        let answer: Answer = self.port.call(Method::GET, "refused", None)?;
        if self.json {
            print_json(&answer)
        } else {
            print(in_words(&answer.clients))
        }
    }
}

fn in_words(clients: &[Client]) -> String {
    if clients.is_empty() {
        return "This replica has refused no client in the last few minutes.\n".into();
    }
    let widths = clients.iter().map(|client| client.domain.chars().count());
    let width = widths.fold("DOMAIN".len(), usize::max);
    let mut lines = vec![format!("REFUSALS  {:width$}  DESCRIPTOR", "DOMAIN")];
    for client in clients {
        lines.push(format!(
            "{:>8}  {:width$}  {}",
            client.refusals, client.domain, client.descriptor
        ));
    }
    words::escaped(&lines)
}
