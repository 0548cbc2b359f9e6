//! The errors that stores and their proxies answer with, each classed once.
//!
//! Retries, health and the text in the log all follow from an error's class.

use Effect::{MayHaveRun, NotRun, Ran};
use Remedy::*;
use Scope::{Key, Node, Shard};

use crate::store::{Effect, Scope, StoreError};

/// What can be done about an error. Only one whose command did not run leads to a retry.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::store) enum Remedy {
    Fail,
    Resend,
    /// The server takes no writes, and its name may lead to another by now.
    Reconnect,
    /// As `Reconnect`, and the credentials are at fault.
    LogIn,
    /// The slot belongs to the node that the error names.
    FollowMoved,
    /// The key is at the node that the error names, while its slot moves there.
    FollowAsk,
    RefreshSlots,
    LoadScript,
    /// Keys on different shards cannot share a script.
    SplitKeys,
    /// The key is longer than the service takes.
    ShortenKey,
    /// A script used a command that it may not. If that was TIME, the replica has a clock too.
    AvoidCommand,
    /// The counter is as full as it can be.
    Saturate,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::store) struct Class {
    pub effect: Effect,
    pub scope: Scope,
    pub remedy: Remedy,
}

/// How an error starts, what it holds further on, and its class. The first match counts.
type ErrorPattern = (&'static str, &'static str, Effect, Scope, Remedy);

#[rustfmt::skip]
const REDIS: &[ErrorPattern] = &[
    // Redis and Valkey, about a key.
    ("WRONGTYPE", "",                                   NotRun,     Key,   Fail),
    ("ERR value is not an integer", "",                 NotRun,     Key,   Fail),
    ("ERR increment or decrement would overflow", "",   NotRun,     Key,   Saturate),
    ("ERR invalid expire time", "",                     NotRun,     Key,   Fail),
    ("NOPERM", "to access",                             NotRun,     Key,   Fail),
    ("MOVED ", "",                                      NotRun,     Key,   FollowMoved),
    ("ASK ", "",                                        NotRun,     Key,   FollowAsk),
    ("TRYAGAIN", "",                                    NotRun,     Key,   Resend),
    ("CROSSSLOT", "",                                   NotRun,     Key,   SplitKeys),
    ("ERR CROSSSLOT", "",                               NotRun,     Key,   SplitKeys),
    // About slots.
    ("CLUSTERDOWN Hash slot", "",                       NotRun,     Key,   RefreshSlots),
    ("CLUSTERDOWN", "",                                 NotRun,     Shard, RefreshSlots),
    // About the server. Behind a proxy, that is one shard.
    ("NOSCRIPT", "",                                    NotRun,     Shard, LoadScript),
    ("READONLY", "",                                    NotRun,     Shard, Reconnect),
    ("REDIRECT ", "",                                   NotRun,     Shard, Reconnect),
    ("MASTERDOWN", "",                                  NotRun,     Shard, Reconnect),
    ("OOM ", "",                                        NotRun,     Shard, Reconnect),
    ("MISCONF", "",                                     NotRun,     Shard, Reconnect),
    ("LOADING", "",                                     NotRun,     Shard, Reconnect),
    ("BUSY ", "",                                       NotRun,     Shard, Reconnect),
    ("NOREPLICAS", "",                                  NotRun,     Shard, Reconnect),
    // About the connection, or its user.
    ("NOAUTH", "",                                      NotRun,     Node,  LogIn),
    ("WRONGPASS", "",                                   NotRun,     Node,  LogIn),
    ("ERR invalid password", "",                        NotRun,     Node,  LogIn),
    ("ERR operation not permitted", "",                 NotRun,     Node,  LogIn),
    ("DENIED", "",                                      NotRun,     Node,  Reconnect),
    ("ERR max number of clients", "",                   NotRun,     Node,  Reconnect),
    ("ERR Protocol error", "",                          NotRun,     Node,  Fail),
    ("NOPERM", "the 'time' command",                    NotRun,     Node,  AvoidCommand),
    ("NOPERM", "",                                      NotRun,     Node,  Fail),
    ("NOPROTO", "",                                     NotRun,     Node,  Fail),
    ("ERR unknown command", "",                         NotRun,     Node,  Fail),
    ("ERR wrong number of arguments", "",               NotRun,     Node,  Fail),
    ("ERR syntax error", "",                            NotRun,     Node,  Fail),
    ("ERR Error compiling script", "",                  NotRun,     Node,  Fail),
    // From within a script, which may have written before it stopped.
    ("", "command called from",                         MayHaveRun, Node,  AvoidCommand),
    ("", "not allowed from script",                     MayHaveRun, Node,  AvoidCommand),
    ("", "The user executing the script",               MayHaveRun, Node,  AvoidCommand),
    ("", "ACL failure in script",                       MayHaveRun, Node,  AvoidCommand),
    ("", "while the cluster is down",                   MayHaveRun, Shard, RefreshSlots),
    ("", "a non local key",                             MayHaveRun, Key,   RefreshSlots),
    ("", "Script killed by user",                       NotRun,     Key,   Fail),
    ("ERR reached lua stack limit", "",                 Ran,        Key,   Fail),
    // Dragonfly. One of its threads can run out of memory in the middle of a script.
    ("ERR Out of memory", "",                           MayHaveRun, Shard, Fail),
    ("ERR Cluster is not yet configured", "",           NotRun,     Shard, RefreshSlots),
    ("", "script tried accessing undeclared key",       MayHaveRun, Key,   Fail),
    // Managed services. Upstash takes keys of up to 32 KB, and ElastiCache Serverless of 4 KiB.
    ("", "key size",                                    NotRun,     Key,   ShortenKey),
    ("", "key length",                                  NotRun,     Key,   ShortenKey),
    ("", "key name size",                               NotRun,     Key,   ShortenKey),
    ("", "key too l",                                   NotRun,     Key,   ShortenKey),
    ("", "key is too l",                                NotRun,     Key,   ShortenKey),
    // Envoy.
    ("no upstream host", "",                            NotRun,     Shard, Fail),
    ("upstream failure", "",                            MayHaveRun, Shard, Fail),
    ("upstream protocol error", "",                     MayHaveRun, Shard, Fail),
    ("invalid request", "",                             NotRun,     Key,   Fail),
    ("unsupported command", "",                         NotRun,     Node,  Fail),
    // twemproxy names the system's error. Only a refusal proves that nothing was sent.
    ("ERR Connection refused", "",                      NotRun,     Shard, Fail),
    ("ERR Connection timed out", "",                    MayHaveRun, Shard, Fail),
    ("ERR Connection reset by peer", "",                MayHaveRun, Shard, Fail),
    ("ERR Broken pipe", "",                             MayHaveRun, Shard, Fail),
];

#[rustfmt::skip]
const MEMCACHED: &[ErrorPattern] = &[
    ("CLIENT_ERROR unauthenticated", "",                NotRun,     Node,  LogIn),
    ("CLIENT_ERROR authentication failure", "",         NotRun,     Node,  LogIn),
    ("CLIENT_ERROR", "",                                NotRun,     Key,   Fail),
    ("ERROR Too many open connections", "",             NotRun,     Node,  Reconnect),
    ("ERROR", "",                                       NotRun,     Node,  Fail),
    ("SERVER_ERROR out of memory writing", "",          Ran,        Shard, Fail),
    ("SERVER_ERROR out of memory", "",                  NotRun,     Shard, Fail),
    ("SERVER_ERROR Out of memory", "",                  NotRun,     Shard, Fail),
    ("SERVER_ERROR object too large", "",               NotRun,     Key,   Fail),
    // twemproxy. Any other SERVER_ERROR may be a proxy's word for a lost reply.
    ("SERVER_ERROR Connection refused", "",             NotRun,     Shard, Fail),
];

/// The safe class: never sent again, and no reason to leave the node.
const UNKNOWN: Class = Class {
    effect: MayHaveRun,
    scope: Shard,
    remedy: Fail,
};

impl Class {
    pub fn of_redis(message: &str) -> Self {
        // Before version 7, a script's error holds the command's further in.
        let is_wrapped = ["ERR Error running script", "@user_script"]
            .iter()
            .any(|start| message.starts_with(start));
        match message.rsplit_once(": -") {
            Some((_, inner)) if is_wrapped => Self::find(REDIS, inner),
            _ => Self::find(REDIS, message),
        }
    }

    /// For an error that a script met on one key. Whatever is wrong with the key or the server
    /// stops its first write, but a forbidden command may come after that.
    pub fn within_script(message: &str) -> Self {
        let class = Self::of_redis(message);
        match class.scope {
            Node => Self {
                effect: MayHaveRun,
                remedy: Fail,
                ..class
            },
            _ => class,
        }
    }

    /// For a command that is known not to have run, whatever its error says.
    pub fn not_run(self) -> Self {
        Self {
            effect: NotRun,
            ..self
        }
    }

    pub fn of_memcached(message: &str) -> Self {
        Self::find(MEMCACHED, message)
    }

    fn find(table: &[ErrorPattern], message: &str) -> Self {
        let row = table
            .iter()
            .find(|(start, further, ..)| message.starts_with(start) && message.contains(further));
        row.map_or(UNKNOWN, |&(_, _, effect, scope, remedy)| Self {
            effect,
            scope,
            remedy,
        })
    }

    /// Whether a new connection is the only way forward.
    pub fn needs_reconnect(self) -> bool {
        matches!(self.remedy, Reconnect | LogIn)
    }

    /// The error in the store's own words, and what became of the charge.
    pub fn error(self, store: &str, message: &str) -> StoreError {
        let fate = match self.effect {
            NotRun => "not counted",
            MayHaveRun => "may have been counted",
            Ran => "counted",
        };
        let text = format!("{store} answered: {message} ({fate})");
        StoreError::new(self.effect, self.scope, text)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn assert_classes(of: fn(&str) -> Class, expected: (Effect, Scope, Remedy), errors: &[&str]) {
        for error in errors {
            let class = of(error);
            assert_eq!(
                (class.effect, class.scope, class.remedy),
                expected,
                "{error}"
            );
        }
    }

    #[test]
    fn what_may_have_run_is_never_sent_again() {
        for (start, further, effect, _, remedy) in REDIS.iter().chain(MEMCACHED) {
            let never_retries = matches!(remedy, Fail | RefreshSlots | AvoidCommand);
            assert!(*effect == NotRun || never_retries, "{start}{further}");
        }
    }

    #[test]
    fn no_row_hides_a_later_one() {
        for table in [REDIS, MEMCACHED] {
            for &(start, further, effect, scope, remedy) in table {
                let class = Class::find(table, &format!("{start} {further}"));
                let found = (class.effect, class.scope, class.remedy);
                assert_eq!(found, (effect, scope, remedy), "{start}{further}");
            }
        }
    }

    #[test]
    fn a_server_that_takes_no_writes_has_counted_nothing() {
        let errors = [
            "READONLY You can't write against a read only replica.",
            "READONLY You can't write against a read only replica. script: 0a, on @user_script:9.",
            "ERR Error running script (call to f_0a): @user_script:9: @user_script: 9: -OOM no",
            "@user_script: 9: -READONLY You can't write against a read only replica.",
            "OOM command not allowed when used memory > 'maxmemory'.",
            "LOADING Valkey is loading the dataset in memory",
            "LOADING Dragonfly is loading the dataset in memory",
            "BUSY Redis is busy running a module command.",
            "NOREPLICAS Not enough good replicas to write.",
            "REDIRECT 127.0.0.1:6380",
        ];
        assert_classes(Class::of_redis, (NotRun, Shard, Reconnect), &errors);
    }

    #[test]
    fn a_forbidden_key_differs_from_a_forbidden_command() {
        let keys = [
            "NOPERM this user has no permissions to access one of the keys used as arguments",
            "NOPERM No permissions to access a key",
            "NOPERM User a has no permissions to access the 'ACL failure in script' key",
        ];
        assert_classes(Class::of_redis, (NotRun, Key, Fail), &keys);
        let commands = [
            "NOPERM this user has no permissions to run the 'incrby' command",
            "NOPERM User keys has no permissions to run the 'evalsha' command",
        ];
        assert_classes(Class::of_redis, (NotRun, Node, Fail), &commands);
        let in_scripts = [
            "ERR Unknown Redis command called from script script: 0a, on @user_script:1.",
            "ERR Error running script (call to f_0a): Unknown Redis command called from Lua script",
            "ERR The user executing the script can't run this command or subcommand",
            "ERR ACL failure in script: User a has no permissions to run the 'time' command",
        ];
        assert_classes(
            Class::of_redis,
            (MayHaveRun, Node, AvoidCommand),
            &in_scripts,
        );
    }

    #[test]
    fn a_lost_reply_or_an_unknown_error_may_have_counted() {
        let in_doubt = (MayHaveRun, Shard, Fail);
        let redis = [
            "upstream failure",
            "ERR Invalid argument",
            "BUSYKEY",
            "NEW",
            "",
        ];
        assert_classes(Class::of_redis, in_doubt, &redis);
        let memcached = [
            "SERVER_ERROR Connection timed out",
            "SERVER_ERROR backend failure",
            "SERVER_ERROR timeout",
        ];
        assert_classes(Class::of_memcached, in_doubt, &memcached);
    }

    #[test]
    fn the_text_has_the_stores_words_and_the_charges_fate() {
        let words = "CLUSTERDOWN The cluster is down";
        let error = Class::of_redis(words).error("Redis", words);
        assert_eq!(
            error.to_string(),
            format!("Redis answered: {words} (not counted)")
        );
        assert!(!error.maybe_counted);
    }
}
