//! `headgate exception set`, `list` and `remove`.

use clap::{Args, Subcommand};
use serde_json::json;

use super::{
    common::{CommandResult, Subject, remark},
    debug_port::{AdminArgs, body_of},
    exception_files, words,
};
use crate::{
    admin::{Granted, Listing},
    limiter::exceptions::{Listed, Size},
};

#[derive(Subcommand)]
pub(super) enum ExceptionCommand {
    /// Give clients a limit of their own, in place of any exception that they have
    Set(Set),
    /// List the exceptions
    List {
        /// Only those of this domain
        #[arg(long)]
        domain: Option<String>,
        #[command(flatten)]
        port: AdminArgs,
    },
    /// Put clients back under their rule's limit
    Remove {
        #[command(flatten)]
        subject: Subject,
        #[command(flatten)]
        port: AdminArgs,
    },
    /// Print all exceptions as a file, to keep or to import elsewhere
    Export(AdminArgs),
    /// Set the exceptions that such a file has: all of them, or none
    Import(exception_files::Import),
}

#[derive(Args)]
pub(super) struct Set {
    #[command(flatten)]
    subject: Subject,
    /// The new size, as 500. Write 500/minute for each of several limits. 0 refuses everything
    #[arg(
        long,
        value_name = "SIZE",
        allow_negative_numbers = true,
        required_unless_present = "unlimited"
    )]
    limit: Vec<Size>,
    /// Admit everything, and count nothing
    #[arg(long, conflicts_with = "limit")]
    unlimited: bool,
    /// End it after this long, as in 90s, 2h or 7d
    #[arg(long = "for", value_name = "DURATION")]
    lifetime: Option<String>,
    /// Why, or for whom. It is shown in lists and logs
    #[arg(long, value_name = "TEXT")]
    note: Option<String>,
    /// Accept a descriptor that has no rule, because its limit is an override
    #[arg(long)]
    without_rule: bool,
    #[command(flatten)]
    port: AdminArgs,
}

impl ExceptionCommand {
    pub fn run(self) -> CommandResult {
        match self {
            Self::Set(set) => set.run(),
            Self::Export(port) => exception_files::export(&port),
            Self::Import(import) => import.run(),
            Self::List { domain, port } => list(domain, &port),
            Self::Remove { subject, port } => {
                let body = body_of(subject)?;
                let listing = port.call("exceptions/remove", Some(body))?;
                show(&port, &listing, " no longer has this exception")
            }
        }
    }
}

impl Set {
    fn run(self) -> CommandResult {
        let mut body = body_of(self.subject)?;
        body["limit"] = json!(self.limit);
        body["unlimited"] = json!(self.unlimited);
        body["for"] = json!(self.lifetime);
        body["note"] = json!(self.note);
        body["without_rule"] = json!(self.without_rule);
        let listing: Listing<Granted> = self.port.call("exceptions", Some(body))?;
        let mut lines = Vec::new();
        for granted in &listing.exceptions {
            lines.extend(in_words(&granted.exception, " has an exception"));
            for old in &granted.replaced {
                lines.push(format!("  replaces {}", old.summary()));
            }
            for limit in &granted.limits {
                lines.push(format!("  count    {}", words::usage(limit)));
            }
        }
        let shown = self.port.show(&listing, &lines);
        for warning in listing.exceptions.iter().flat_map(|it| &it.warnings) {
            remark("warning", warning);
        }
        shown
    }
}

fn list(domain: Option<String>, port: &AdminArgs) -> CommandResult {
    let mut listing: Listing = port.call("exceptions", None)?;
    if let Some(domain) = &domain {
        listing.exceptions.retain(|it| it.domain == *domain);
    }
    if let Some(cause) = &listing.stale {
        let warning = "these are the exceptions that this replica last read";
        remark("warning", format!("{warning}; {cause}"));
    }
    if listing.exceptions.is_empty() {
        return port.show(&listing, &["no exceptions".into()]);
    }
    show(port, &listing, "")
}

fn show(port: &AdminArgs, listing: &Listing, event: &str) -> CommandResult {
    let lines = listing.exceptions.iter().flat_map(|it| in_words(it, event));
    port.show(listing, &Vec::from_iter(lines))
}

fn in_words(exception: &Listed, event: &str) -> Vec<String> {
    let (descriptor, domain) = (&exception.descriptor, &exception.domain);
    let mut lines = vec![format!("{descriptor} in domain {domain}{event}")];
    if let Some(rule) = &exception.rule {
        lines.push(format!("  rule     {rule}"));
    }
    lines.push(format!("  limit    {}", exception.summary()));
    if let Some(problem) = &exception.problem {
        lines.push(format!("  problem  {problem}"));
    }
    lines
}
