//! A real Redis that is given the same commands as the simulated one, and must agree with it.
//!
//! Its clock cannot be set. So it is told when a key has expired, and its scripts are handed the
//! simulated replies to the commands that read or set a time.

use std::collections::HashMap;

use redis::{Connection, Value, cmd};

use super::keyspace::{Bytes, Keyspace, Outcome, Stored, integer};
use crate::testing::Server;

const WITH_GIVEN_TIMES: &str = "local real, given = redis, cjson.decode(table.remove(ARGV))
    local timed = { TIME = true, PTTL = true, EXPIRE = true, PEXPIRE = true }
    local redis = { pcall = real.pcall, call = function(name, ...)
      if timed[name] then return table.remove(given, 1) end
      return real.call(name, ...)
    end }
";

pub struct Twin {
    connection: Connection,
    /// The digest of each script as the twin has it, by its digest in the simulation.
    loaded: HashMap<Bytes, String>,
}

impl Twin {
    pub fn new(server: &Server, database: usize) -> Self {
        let mut connection = server.client();
        cmd("SELECT").arg(database).exec(&mut connection).unwrap();
        cmd("FLUSHDB").exec(&mut connection).unwrap();
        Self {
            connection,
            loaded: HashMap::new(),
        }
    }

    pub fn delete(&mut self, key: &[u8]) {
        cmd("DEL").arg(key).exec(&mut self.connection).unwrap();
    }

    pub fn check_command(&mut self, command: &[Bytes], expected: &Outcome) {
        if !matches!(&command[0][..], b"EXPIRE" | b"HSCAN") {
            self.check(redis::Cmd::new().arg(command), expected);
        }
    }

    /// `arguments` start with the number of keys.
    pub fn check_script(
        &mut self,
        (digest, source): (&Bytes, &[u8]),
        arguments: &[Bytes],
        timed_replies: &[Value],
        expected: &Outcome,
    ) {
        // The one script that returns a list gives a page of HSCAN, which has no set order.
        if let Ok(Value::Array(_)) = expected {
            return;
        }
        let digest = self.loaded.entry(digest.clone()).or_insert_with(|| {
            let mut load = cmd("SCRIPT");
            load.arg("LOAD")
                .arg([WITH_GIVEN_TIMES.as_bytes(), source].concat());
            load.query(&mut self.connection).unwrap()
        });
        let given = serde_json::Value::from_iter(timed_replies.iter().map(to_json));
        let mut script = cmd("EVALSHA");
        script.arg(&*digest).arg(arguments).arg(given.to_string());
        self.check(&script, expected);
    }

    fn check(&mut self, command: &redis::Cmd, expected: &Outcome) {
        let reply = command.query::<Value>(&mut self.connection);
        let expected = expected.as_ref().ok();
        assert_eq!(reply.as_ref().ok(), expected, "Redis answers {reply:?}");
    }

    pub fn check_key(&mut self, key: &Bytes, keyspace: &Keyspace) {
        let real = match keyspace.values.get(key) {
            None => return self.delete(key),
            Some(Stored::Integer(_)) => cmd("GET")
                .arg(key)
                .query(&mut self.connection)
                .map(Stored::Integer),
            Some(Stored::Hash(_)) => cmd("HGETALL")
                .arg(key)
                .query(&mut self.connection)
                .map(Stored::Hash),
        };
        assert_eq!(real.unwrap(), keyspace.values[key], "Redis stores another");
    }
}

fn to_json(reply: &Value) -> serde_json::Value {
    match reply {
        Value::Int(number) => (*number).into(),
        Value::BulkString(text) => integer(text).unwrap().to_string().into(),
        Value::Array(items) => items.iter().map(to_json).collect(),
        other => panic!("{other:?} is no time"),
    }
}
