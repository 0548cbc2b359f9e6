//! `headgate exception export` and `import`.

use std::{io, path::PathBuf};

use anyhow::{Context, Result, ensure};
use clap::Args;

use super::{
    common::{CommandResult, print, remark},
    debug_port::AdminArgs,
};
use crate::{
    admin::{Backup, Imported, MAX_BACKUP_BYTES},
    limiter::exceptions::Listed,
    model::text::counted,
    rules::File,
};

#[derive(Args)]
pub(super) struct Import {
    /// What `exception export` has printed, or - for standard input
    file: PathBuf,
    /// Also remove the exceptions that the file does not have
    #[arg(long)]
    prune: bool,
    /// Say what would change, and change nothing
    #[arg(long)]
    dry_run: bool,
    /// Also import the exported rows that have no effect under the server's rules
    #[arg(long)]
    force: bool,
    #[command(flatten)]
    port: AdminArgs,
}

pub(super) fn export(port: &AdminArgs) -> CommandResult {
    print(port.call::<Backup>("exceptions/export", None)?)
}

impl Import {
    pub fn run(self) -> CommandResult {
        let name = self.file.display().to_string();
        let bytes = self.read().with_context(|| format!("cannot read {name}"))?;
        // The server reads it again, but does not know its name.
        Backup::read(&bytes).context(name)?;
        let Self {
            prune,
            dry_run,
            force,
            ..
        } = self;
        let path = format!("admin/exceptions/import?prune={prune}&dry_run={dry_run}&force={force}");
        let imported: Imported = self.port.connect_with_token()?.send(&path, Some(bytes))?;
        let shown = self.port.show(&imported, &in_words(&imported));
        let changed = imported.changed.iter().map(|it| &it.exception);
        for exception in imported.added.iter().chain(changed) {
            if let Some(problem) = &exception.problem {
                remark("warning", format!("{}: {problem}", client_of(exception)));
            }
        }
        imported
            .warnings
            .iter()
            .for_each(|it| remark("warning", it));
        shown
    }

    fn read(&self) -> Result<Vec<u8>> {
        let file = match self.file.as_os_str() == "-" {
            true => File::read(String::new(), io::stdin(), MAX_BACKUP_BYTES)?,
            false => File::read(
                String::new(),
                std::fs::File::open(&self.file)?,
                MAX_BACKUP_BYTES,
            )?,
        };
        let most = MAX_BACKUP_BYTES >> 20;
        ensure!(
            file.bytes.len() <= MAX_BACKUP_BYTES,
            "the size limit is {most} MiB"
        );
        Ok(file.bytes)
    }
}

fn client_of(exception: &Listed) -> String {
    format!("{} in domain {}", exception.descriptor, exception.domain)
}

fn in_words(imported: &Imported) -> Vec<String> {
    let line = |verb, it: &Listed| format!("{verb:<7} {}: {}", client_of(it), it.summary());
    let mut lines = Vec::from_iter(imported.added.iter().map(|it| line("add", it)));
    for changed in &imported.changed {
        lines.push(line("change", &changed.exception));
        lines.extend(
            changed
                .replaced
                .iter()
                .map(|old| format!("          was {}", old.summary())),
        );
    }
    lines.extend(imported.removed.iter().map(|it| line("remove", it)));
    let (added, changed, removed) = (
        imported.added.len(),
        imported.changed.len(),
        imported.removed.len(),
    );
    let unchanged = imported.unchanged;
    lines.push(match imported.dry_run {
        true => format!("A dry run, which changed nothing: {added} to add, {changed} to change, {removed} to remove, {unchanged} unchanged."),
        false => format!("{added} added, {changed} changed, {removed} removed, {unchanged} unchanged."),
    });
    if imported.expired > 0 {
        lines.push(format!(
            "Left out: {} whose end has passed.",
            counted(imported.expired as u64, "row")
        ));
    }
    if imported.not_in_file > 0 {
        let kept = counted(imported.not_in_file as u64, "exception");
        lines.push(format!(
            "Kept: {kept} that the file does not have, and that --prune would remove."
        ));
    }
    lines
}
