//! One call of a script. The first lines of `lua/hits.lua`, `lua/charges.lua` and
//! `lua/transactions.lua` describe their arguments.

use std::sync::Arc;

use bytes::Bytes;

use super::{packed::Packed, resp::Commands, script_text::Script};
use crate::{
    algorithm::{Commit, Policy},
    model::Clock,
    store::Charge,
};

/// Its buffers are reused from call to call.
#[derive(Default)]
pub(super) struct ScriptCall {
    pub keys: Vec<Bytes>,
    /// What the script takes for its keys and their charges.
    pub charges: Packed,
    /// Where each key's values end, for a script that takes them as one argument each.
    ends: Vec<usize>,
    policies: Vec<Arc<Policy>>,
    packed_policies: Packed,
    /// `None` while it has no key that needs one.
    clock: Option<Clock>,
    argument: Packed,
}

impl ScriptCall {
    /// Adds the charges on one key, which are applied in order, in one read and one write.
    pub fn add_key<'a>(
        &mut self,
        script: Script,
        charges: impl Iterator<Item = &'a Charge> + Clone,
    ) {
        let Some(first) = charges.clone().next() else {
            return;
        };
        self.keys.push(first.key.name.clone());
        match first.policy.limits.first() {
            Some(limit) if script.takes_only_hits() => {
                self.clock.get_or_insert_with(|| first.clock.clone());
                self.charges.limit(limit, first.now);
                for charge in charges {
                    let hits = charge.op.asked().unwrap_or(0);
                    let is_dry_run = charge.commit == Commit::DryRun;
                    self.charges.number(hits).flag(is_dry_run);
                }
                self.ends.push(self.charges.bytes().len());
            }
            _ => {
                self.charges.number(charges.clone().count() as u64);
                for charge in charges {
                    let policy = self.policy_number(charge);
                    self.charges.number(policy).op(charge);
                }
            }
        }
    }

    /// Counts from 1, as Lua does.
    pub fn policy_number(&mut self, charge: &Charge) -> u64 {
        self.clock.get_or_insert_with(|| charge.clock.clone());
        let mut policies = self.policies.iter();
        if let Some(index) = policies.position(|policy| *policy == charge.policy) {
            return index as u64 + 1;
        }
        self.packed_policies.policy(&charge.policy, charge.now);
        self.policies.push(charge.policy.clone());
        self.policies.len() as u64
    }

    /// Writes the command, and leaves this empty for the next.
    ///
    /// `with_source` sends the whole text, which also loads it: proxies do not pass SCRIPT LOAD on.
    /// The script reads Redis's clock, unless `own_clock` is set or the limiter has a test clock.
    pub fn write(
        &mut self,
        script: Script,
        commands: &mut Commands,
        with_source: bool,
        own_clock: bool,
    ) {
        let clock = self.clock.take();
        let clock = clock.filter(|clock| own_clock || clock.leads_store());
        let own_arguments = match script {
            Script::Charges => 1,
            Script::Transactions => 2,
            _ => self.keys.len(),
        };
        let (name, text) = match with_source {
            true => ("EVAL", &script.text().source),
            false => ("EVALSHA", &script.text().digest),
        };
        let arguments = self.keys.len() + own_arguments + usize::from(clock.is_some());
        commands.start(name, 2 + arguments).bytes(text.as_bytes());
        commands.number(self.keys.len() as u64);
        for key in self.keys.drain(..) {
            commands.bytes(&key);
        }
        self.write_own_arguments(script, commands);
        if let Some(clock) = clock {
            self.argument.number(clock.now()).flag(!clock.leads_store());
            commands.bytes(self.argument.bytes());
            self.argument.clear();
        }
    }

    fn write_own_arguments(&mut self, script: Script, commands: &mut Commands) {
        if script.takes_only_hits() {
            let mut start = 0;
            for end in self.ends.drain(..) {
                commands.bytes(&self.charges.bytes()[start..end]);
                start = end;
            }
            return self.charges.clear();
        }
        if script == Script::Transactions {
            commands.bytes(self.charges.bytes());
            self.charges.clear();
        }
        if !self.policies.is_empty() {
            let length = 1 + self.packed_policies.values + self.charges.values;
            self.argument.list(length, |list| {
                list.number(self.policies.len() as u64);
                list.append(&mut self.packed_policies);
                list.append(&mut self.charges);
            });
        }
        commands.bytes(self.argument.bytes());
        self.argument.clear();
        self.policies.clear();
    }
}
