//! Runs scripts in Lua 5.4, which is Dragonfly's. One program can link only one Lua, so this one is
//! a process of its own, which runs `lua54.lua`.

use std::{
    cell::RefCell,
    collections::HashSet,
    io::{BufReader, Read, Write},
    process::{Child, ChildStdout, Command, Stdio},
};

use redis::Value;
use rmp::{Marker, decode, encode};

use super::{
    keyspace::{Bytes, Outcome},
    lua::Context,
};

struct Interpreter {
    process: Child,
    output: BufReader<ChildStdout>,
    /// The digests of the scripts that it has.
    loaded: HashSet<Bytes>,
}

thread_local! {
    static INTERPRETER: RefCell<Interpreter> = RefCell::new(Interpreter::start());
}

impl Interpreter {
    fn start() -> Self {
        let mut process = Command::new("lua5.4")
            .arg(concat!("-e ", include_str!("lua54.lua")))
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()
            .expect("the tests need lua5.4: run scripts/install-test-tools");
        Self {
            output: BufReader::new(process.stdout.take().unwrap()),
            process,
            loaded: HashSet::new(),
        }
    }

    fn exchange(&mut self, message: Vec<Value>) -> Vec<Value> {
        let mut packed = Vec::new();
        pack(&Value::Array(message), &mut packed);
        let frame = [&(packed.len() as u32).to_be_bytes(), &packed[..]].concat();
        let input = self.process.stdin.as_mut().unwrap();
        input.write_all(&frame).unwrap();

        let mut length = [0; 4];
        self.output.read_exact(&mut length).unwrap();
        let mut packed = vec![0; u32::from_be_bytes(length) as usize];
        self.output.read_exact(&mut packed).unwrap();
        unpack(&mut &packed[..]).into_sequence().unwrap()
    }
}

impl Drop for Interpreter {
    fn drop(&mut self) {
        // It ends with its input, which this closes.
        _ = self.process.wait();
    }
}

fn pack(value: &Value, out: &mut Vec<u8>) {
    match value {
        Value::Int(number) => _ = encode::write_sint(out, *number).unwrap(),
        Value::BulkString(text) => {
            encode::write_str_len(out, text.len() as u32).unwrap();
            out.extend_from_slice(text);
        }
        Value::Array(items) => {
            encode::write_array_len(out, items.len() as u32).unwrap();
            items.iter().for_each(|item| pack(item, out));
        }
        _ => encode::write_bool(out, false).unwrap(),
    }
}

fn unpack(input: &mut &[u8]) -> Value {
    match Marker::from_u8(input[0]) {
        Marker::FixStr(_) | Marker::Str32 => {
            let length = decode::read_str_len(input).unwrap() as usize;
            Value::BulkString(input.split_off(..length).unwrap().into())
        }
        Marker::FixArray(_) | Marker::Array16 => {
            let length = decode::read_array_len(input).unwrap();
            Value::Array((0..length).map(|_| unpack(input)).collect())
        }
        _ => Value::Int(decode::read_int(input).unwrap()),
    }
}

pub fn run(context: &mut Context, digest: &Bytes, source: &[u8], arguments: &[Bytes]) -> Outcome {
    let text = |bytes: &[u8]| Value::BulkString(bytes.into());
    let texts = |words: &[Bytes]| Value::Array(words.iter().map(|word| text(word)).collect());
    INTERPRETER.with_borrow_mut(|interpreter| {
        let is_new = interpreter.loaded.insert(digest.clone());
        let source = text(if is_new { source } else { &[] });
        let mut message = vec![text(digest), source, texts(&context.keys), texts(arguments)];
        loop {
            let [kind, value] = interpreter.exchange(message).try_into().unwrap();
            match &redis::from_redis_value::<String>(kind).unwrap()[..] {
                "reply" => return Ok(value),
                "error" => return Err(redis::from_redis_value(value).unwrap()),
                _ => {}
            }
            let command: Vec<Bytes> = redis::from_redis_value(value).unwrap();
            message = match context.run(&command) {
                Ok(reply) => vec![reply],
                Err(words) => vec![Value::Nil, text(words.as_bytes())],
            };
        }
    })
}
