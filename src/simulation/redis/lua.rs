//! Runs scripts as Redis does, in Lua 5.1.

use std::{cell::RefCell, collections::HashMap};

use mlua::{Function, Lua, LuaString, Value as LuaValue, Variadic};
use redis::Value;

use super::{
    keyspace::{Bytes, Keyspace, Outcome, is_write},
    msgpack,
};

/// A command's error is raised as a table, and one that ends the script becomes its reply.
const PRELUDE: &str = "
    local run, pack, unpack, pack_doubles = ...
    collectgarbage('setpause', 400)
    cmsgpack = { pack = pack, unpack = unpack }
    struct = { pack = pack_doubles }
    redis = {}
    function redis.pcall(...)
      local reply, words = run(...)
      return words and { err = words } or reply
    end
    function redis.call(...)
      local reply, words = run(...)
      if words then error({ err = words }) end
      return reply
    end
    return function(script, keys, arguments)
      KEYS, ARGV = keys, arguments
      local is_done, reply = pcall(script)
      if is_done then return reply end
      return false, type(reply) == 'table' and reply.err or 'ERR ' .. tostring(reply)
    end";

/// What a running script works on.
#[derive(Default)]
pub struct Context {
    pub keyspace: Keyspace,
    pub keys: Vec<Bytes>,
    pub forbids_time: bool,
    /// The words in which the server refuses every write.
    pub refusal: Option<&'static str>,
    /// The replies to the commands that read or set a time, for the twin.
    pub timed_replies: Vec<Value>,
}

impl Context {
    pub(super) fn run(&mut self, command: &[Bytes]) -> Outcome {
        let name = &command[0][..];
        if name == b"TIME" && self.forbids_time {
            return Err("ERR The user executing the script can't run this command".into());
        }
        if let Some(words) = self.refusal.filter(|_| is_write(name)) {
            return Err(words.into());
        }
        let is_declared = command.get(1).is_none_or(|key| self.keys.contains(key));
        assert!(is_declared, "a script used a key that it was not given");
        let reply = self.keyspace.run(command)?;
        if matches!(name, b"TIME" | b"PTTL" | b"EXPIRE" | b"PEXPIRE") {
            self.timed_replies.push(reply.clone());
        }
        Ok(reply)
    }
}

struct Interpreter {
    lua: Lua,
    start: Function,
    /// By digest.
    scripts: HashMap<Bytes, Function>,
}

thread_local! {
    /// Compiling the script costs more than a whole seed's calls of it.
    static INTERPRETER: RefCell<Interpreter> = RefCell::new(Interpreter::new().unwrap());
}

impl Interpreter {
    fn new() -> mlua::Result<Self> {
        let lua = Lua::new();
        let run = lua.create_function(|lua, words: Variadic<LuaString>| {
            let command = Vec::from_iter(words.iter().map(|word| word.as_bytes().to_vec()));
            let outcome = lua.app_data_mut::<Context>().unwrap().run(&command);
            Ok(match outcome {
                Ok(reply) => (to_lua(lua, reply)?, None),
                Err(words) => (LuaValue::Nil, Some(words)),
            })
        })?;
        let pack = lua.create_function(|lua, values: Variadic<LuaValue>| {
            let mut packed = Vec::new();
            values.iter().for_each(|it| msgpack::pack(it, &mut packed));
            lua.create_string(packed)
        })?;
        let pack_doubles =
            lua.create_function(|lua, (form, numbers): (String, Variadic<f64>)| {
                assert_eq!(form, format!("<{}", "d".repeat(numbers.len())));
                lua.create_string(Vec::from_iter(
                    numbers.iter().flat_map(|it| it.to_le_bytes()),
                ))
            })?;
        let unpack =
            lua.create_function(|lua, packed: LuaString| msgpack::unpack(lua, &packed.as_bytes()))?;
        Ok(Self {
            start: lua.load(PRELUDE).call((run, pack, unpack, pack_doubles))?,
            lua,
            scripts: HashMap::new(),
        })
    }

    fn run(&mut self, digest: &Bytes, source: &[u8], arguments: [&[Bytes]; 2]) -> Outcome {
        let lua = &self.lua;
        let compile = || lua.load(source).into_function().unwrap();
        let script = &*self.scripts.entry(digest.clone()).or_insert_with(compile);
        let [keys, arguments] = arguments.map(|words| {
            let texts = words.iter().map(|word| lua.create_string(word).unwrap());
            lua.create_sequence_from(Vec::from_iter(texts)).unwrap()
        });
        match self.start.call((script, keys, arguments)).unwrap() {
            (_, Some(words)) => Err(words),
            (reply, None) => Ok(from_lua(reply)),
        }
    }
}

fn from_lua(reply: LuaValue) -> Value {
    match reply {
        LuaValue::Integer(number) => Value::Int(number),
        LuaValue::String(text) => Value::BulkString(text.as_bytes().to_vec()),
        LuaValue::Table(items) => Value::Array(
            items
                .sequence_values()
                .map(|it| from_lua(it.unwrap()))
                .collect(),
        ),
        other => panic!("a script returned {other:?}"),
    }
}

fn to_lua(lua: &Lua, reply: Value) -> mlua::Result<LuaValue> {
    Ok(match reply {
        Value::Int(number) => LuaValue::Number(number as f64),
        Value::BulkString(text) => LuaValue::String(lua.create_string(text)?),
        Value::Array(items) => {
            let items: mlua::Result<Vec<_>> = items.into_iter().map(|it| to_lua(lua, it)).collect();
            LuaValue::Table(lua.create_sequence_from(items?)?)
        }
        _ => LuaValue::Boolean(false),
    })
}

pub fn run(context: &mut Context, digest: &Bytes, source: &[u8], arguments: &[Bytes]) -> Outcome {
    INTERPRETER.with_borrow_mut(|interpreter| {
        let keys = context.keys.clone();
        interpreter.lua.set_app_data(std::mem::take(context));
        let outcome = interpreter.run(digest, source, [&keys, arguments]);
        *context = interpreter.lua.remove_app_data().unwrap();
        outcome
    })
}
