//! Works out what a file of exceptions changes in their table.

use std::{sync::Arc, time::Duration};

use foldhash::{HashMap, HashSet};
use serde::{Deserialize, Serialize};

use super::{
    backup::{Backup, BackupRow},
    lookup::Lookup,
    order::{ExceptionError, MAX_EXCEPTIONS, Order},
    registry::{Change, Registry, index_of, log, name_of},
};
use crate::{
    limiter::exceptions::{Exception, Index, Listed, Resolved},
    model::{Descriptor, Micros, Request},
    rules::Rules,
};

const MOST_MISTAKES: usize = 10;

#[derive(Clone, Copy, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct ImportOptions {
    /// Removes the exceptions that the file does not have.
    pub prune: bool,
    pub dry_run: bool,
    /// Also takes the exported rows that these rules leave without effect.
    pub force: bool,
}

#[derive(Default, Serialize, Deserialize)]
pub(crate) struct Imported {
    pub added: Vec<Listed>,
    pub changed: Vec<Changed>,
    pub removed: Vec<Listed>,
    pub unchanged: usize,
    /// The rows that have ended already, and are left out.
    pub expired: usize,
    /// The exceptions that stay, though the file does not have them.
    pub not_in_file: usize,
    pub dry_run: bool,
    pub warnings: Vec<String>,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Changed {
    #[serde(flatten)]
    pub exception: Listed,
    pub replaced: Vec<Listed>,
}

impl Registry {
    /// The whole file is checked first, and then all of it is written in one step.
    pub async fn import(
        &self,
        backup: &Backup,
        options: ImportOptions,
    ) -> Result<Imported, ExceptionError> {
        if backup.exceptions.len() > MAX_EXCEPTIONS {
            return Err(ExceptionError::Full);
        }
        let planned = self.change(|active, now| {
            let index = index_of(active);
            let import = Import {
                rules: &active.rules,
                index: &index,
                lookup: Lookup::new(&index, now),
                options,
                now,
            };
            import.plan(backup)
        });
        let imported = planned.await?;
        if !options.dry_run {
            let changed = imported.changed.iter().map(|it| &it.exception);
            for exception in imported.added.iter().chain(changed) {
                log(exception, "an operator imported an exception");
            }
            for exception in &imported.removed {
                log(exception, "an operator's import removed an exception");
            }
        }
        Ok(imported)
    }
}

struct Import<'a> {
    rules: &'a Rules,
    index: &'a Index,
    lookup: Lookup<'a>,
    options: ImportOptions,
    now: Micros,
}

/// A row that has passed its checks.
struct Checked {
    name: Arc<str>,
    resolved: Resolved,
    /// The table has it already.
    is_unchanged: bool,
    warnings: Vec<String>,
}

impl Import<'_> {
    fn plan(&self, backup: &Backup) -> Result<(Change, Imported), ExceptionError> {
        let rows = self.check(backup)?;
        let mut change = Change {
            is_dry_run: self.options.dry_run,
            ..Change::default()
        };
        let mut imported = Imported {
            expired: backup.exceptions.len() - rows.len(),
            dry_run: self.options.dry_run,
            ..Imported::default()
        };
        let in_file = HashSet::from_iter(rows.iter().map(|row| row.name.clone()));
        let mut others = HashMap::from_iter(self.index.by_name.iter());
        others.retain(|name, it| it.exception.is_live(self.now) && !in_file.contains(*name));

        for row in rows {
            if row.is_unchanged {
                imported.unchanged += 1;
                continue;
            }
            imported.warnings.extend(row.warnings);
            let mut replaced = Vec::from_iter(self.live(&row.name).map(|it| it.listed(self.now)));
            // The table may spell the same client in another way.
            for (name, old) in self.lookup.of_client(&row.resolved.client) {
                if others.remove(&name).is_some() {
                    replaced.push(old.listed(self.now));
                    change.removed.push(name);
                }
            }
            let exception = row.resolved.listed(self.now);
            match replaced.is_empty() {
                true => imported.added.push(exception),
                false => imported.changed.push(Changed {
                    exception,
                    replaced,
                }),
            }
            change.added.push(row.resolved.exception);
        }

        if self.options.prune {
            for (name, old) in others.drain() {
                imported.removed.push(old.listed(self.now));
                change.removed.push(name.clone());
            }
            Listed::sort(&mut imported.removed);
        }
        imported.not_in_file = others.len();
        Ok((change, imported))
    }

    fn live(&self, name: &str) -> Option<&Arc<Resolved>> {
        let resolved = self.index.by_name.get(name);
        resolved.filter(|it| it.exception.is_live(self.now))
    }

    /// The rows that have not ended, unless any is bad.
    fn check(&self, backup: &Backup) -> Result<Vec<Checked>, ExceptionError> {
        let (mut rows, mut mistakes) = (Vec::new(), Vec::new());
        let (mut by_name, mut by_client) = (HashMap::default(), HashMap::default());
        for (number, row) in (1..).zip(&backup.exceptions) {
            if row.expires_at.is_some_and(|end| end.0 <= self.now) {
                continue;
            }
            let mut checked = match self.check_row(row) {
                Ok(checked) => checked,
                Err(cause) => {
                    mistakes.push(format!("row {number}: {cause}"));
                    continue;
                }
            };
            // An edit of the rules can have made one client of two, which an export then says.
            let client = checked.resolved.client.id.clone();
            let client = client.filter(|_| row.problem.is_none() && !self.options.force);
            let same_name = by_name.insert(checked.name.clone(), number);
            let same_client = client.and_then(|id| by_client.insert(id, number));
            if let Some(earlier) = same_name.or(same_client) {
                mistakes.push(format!(
                    "row {number}: it is for the client of row {earlier}"
                ));
            }
            for warning in &mut checked.warnings {
                warning.insert_str(0, &format!("row {number}: "));
            }
            rows.push(checked);
        }
        if mistakes.len() > MOST_MISTAKES {
            let more = mistakes.split_off(MOST_MISTAKES).len();
            mistakes.push(format!("and {more} more"));
        }
        match mistakes.is_empty() {
            true => Ok(rows),
            false => Err(ExceptionError::BadFile(mistakes)),
        }
    }

    fn check_row(&self, row: &BackupRow) -> Result<Checked, ExceptionError> {
        let descriptor: Descriptor = row.descriptor.parse()?;
        Request::new(&row.domain, [descriptor.clone()]).check()?;
        let order = Order {
            sizes: row.limit.0.clone(),
            lifetime: row
                .expires_at
                .map(|end| Duration::from_micros(end.0 - self.now)),
            note: row.note.clone(),
            without_rule: row.without_rule,
        };
        let resolved = match row.set_at {
            Some(set_at) => {
                let exception = row.restored(self.rules, descriptor.clone(), set_at.0);
                let resolved = Resolved::new(self.rules, Arc::new(exception), None);
                order.check_form(&resolved.client)?;
                resolved
            }
            None => order.resolve(self.rules, &row.domain, &descriptor, self.now)?,
        };
        // Whoever set an exported one was warned then.
        let (entries, trail) = (&descriptor.entries, &resolved.client.found.trail);
        let warnings = match row.set_at {
            Some(_) => Vec::new(),
            None => self.rules.taken_as_text(&row.domain, entries, trail),
        };
        let name = name_of(&resolved.exception);
        let is_unchanged = self.live(&name).is_some_and(|old| {
            let set_at = row.set_at.map_or(old.exception.set_at, |it| it.0);
            *old.exception
                == Exception {
                    set_at,
                    ..(*resolved.exception).clone()
                }
        });
        let is_accepted = is_unchanged || row.problem.is_some() || self.options.force;
        if let Some(problem) = resolved
            .problem()
            .filter(|_| resolved.is_void() && !is_accepted)
        {
            let descriptor = resolved.client.counted;
            return Err(ExceptionError::Void {
                descriptor,
                problem,
            });
        }
        Ok(Checked {
            name,
            resolved,
            is_unchanged,
            warnings,
        })
    }
}
