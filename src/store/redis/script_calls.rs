//! Calls the counting script, and sees to it that the node has it.

use super::{
    errors::Errors,
    integers::ask_if_redirected,
    resp::{Commands, Reply},
    script,
};
use crate::store::{
    Charge,
    node::{Batch, Class, Remedy, Step},
};

/// What one connection knows of the script.
#[derive(Default)]
pub(super) struct ScriptCalls {
    /// How many of the next calls carry the script's text, which also loads it. Proxies do not
    /// pass SCRIPT LOAD on.
    sources_to_send: usize,
}

impl ScriptCalls {
    pub fn encode(&mut self, commands: &mut Commands, step: &Step, charge: &Charge) {
        ask_if_redirected(commands, step);
        script::COUNTING.call(commands, charge, self.sources_to_send > 0);
        self.sources_to_send = self.sources_to_send.saturating_sub(1);
    }

    pub fn interpret(
        &mut self,
        batch: &mut Batch,
        step: &Step,
        reply: &Reply,
        errors: &mut Errors,
    ) {
        if let Reply::Error(words) = reply {
            let class = Class::of_redis(words);
            if class.remedy == Remedy::LoadScript {
                let is_one_server = errors.peer.is_one_server();
                self.sources_to_send = if is_one_server {
                    1
                } else {
                    self.sources_to_send + 1
                };
            }
            return batch.set_miss(step, &errors.miss(class, words));
        }
        let numbers: Option<Vec<_>> = reply.items().iter().map(Reply::number).collect();
        batch.answer(step, |charge| {
            let tally = numbers
                .as_ref()
                .and_then(|numbers| script::tally(numbers, charge));
            tally.ok_or_else(Errors::unexpected)
        });
    }

    pub fn encode_probe(&self, commands: &mut Commands, charge: &Charge) {
        script::COUNTING.call(commands, charge, true);
    }
}
