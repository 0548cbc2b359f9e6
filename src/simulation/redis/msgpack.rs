//! The `cmsgpack` library that Redis gives its scripts, for the values that ours use.

use mlua::{Lua, MultiValue, Value};
use rmp::{Marker, decode, encode};

pub fn pack(value: &Value, out: &mut Vec<u8>) {
    match value {
        Value::Nil => encode::write_nil(out).unwrap(),
        Value::Boolean(flag) => encode::write_bool(out, *flag).unwrap(),
        Value::Integer(number) => _ = encode::write_sint(out, *number).unwrap(),
        Value::Number(number) if f64::from(*number as f32) == *number => {
            encode::write_f32(out, *number as f32).unwrap();
        }
        Value::Number(number) => encode::write_f64(out, *number).unwrap(),
        Value::String(text) => {
            encode::write_str_len(out, text.as_bytes().len() as u32).unwrap();
            out.extend_from_slice(&text.as_bytes());
        }
        Value::Table(list) => {
            encode::write_array_len(out, list.raw_len() as u32).unwrap();
            for item in list.sequence_values() {
                pack(&item.unwrap(), out);
            }
        }
        other => panic!("a script packed {other:?}"),
    }
}

pub fn unpack(lua: &Lua, mut input: &[u8]) -> mlua::Result<MultiValue> {
    let mut values = MultiValue::new();
    while !input.is_empty() {
        values.push_back(next_value(lua, &mut input)?);
    }
    Ok(values)
}

fn next_value(lua: &Lua, input: &mut &[u8]) -> mlua::Result<Value> {
    Ok(match Marker::from_u8(input[0]) {
        Marker::Null => decode::read_nil(input).map(|()| Value::Nil).unwrap(),
        Marker::True | Marker::False => Value::Boolean(decode::read_bool(input).unwrap()),
        Marker::F32 => Value::Number(decode::read_f32(input).unwrap().into()),
        Marker::F64 => Value::Number(decode::read_f64(input).unwrap()),
        Marker::FixStr(_) | Marker::Str8 | Marker::Str16 | Marker::Str32 => {
            let length = decode::read_str_len(input).unwrap() as usize;
            Value::String(lua.create_string(input.split_off(..length).unwrap())?)
        }
        Marker::FixArray(_) | Marker::Array16 | Marker::Array32 => {
            let length = decode::read_array_len(input).unwrap();
            let items: mlua::Result<Vec<_>> = (0..length).map(|_| next_value(lua, input)).collect();
            Value::Table(lua.create_sequence_from(items?)?)
        }
        _ => Value::Number(decode::read_int::<i64, _>(input).unwrap() as f64),
    })
}
