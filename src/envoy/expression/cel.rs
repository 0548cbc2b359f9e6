//! Evaluates simple CEL on a request's path, host, method and headers, and on the response.

use super::{
    Inputs, Pattern, ResponseHeaders,
    cel_syntax::{self, Expr},
};
use crate::envoy::seen::{Headers, Known, Seen, Unknown, header_name, without_query};

#[derive(Clone, Debug)]
pub(in crate::envoy) struct Cel {
    pub written: String,
    /// `None` if it is not simple.
    expr: Option<Expr>,
}

#[derive(Clone, PartialEq, PartialOrd)]
enum Value {
    Integer(i64),
    Text(String),
    Boolean(bool),
}

enum Stop {
    /// As it would in Envoy, such as on a header that is missing.
    Fails,
    Unsupported,
    Unknown(Unknown),
}

impl From<Unknown> for Stop {
    fn from(unknown: Unknown) -> Self {
        Self::Unknown(unknown)
    }
}

type Evaluated = Result<Value, Stop>;

impl Cel {
    pub fn new(written: &str) -> Self {
        Self {
            written: written.into(),
            expr: cel_syntax::parse(written),
        }
    }

    /// The result as text, or `None` if it fails.
    pub fn text(&self, seen: &Seen, response: ResponseHeaders) -> Known<Option<String>> {
        let evaluator = Evaluator { seen, response };
        let expr = self.expr.as_ref().ok_or(Stop::Unsupported);
        match expr.and_then(|expr| evaluator.value(expr)) {
            Ok(value) => Ok(Some(value.into_text())),
            Err(Stop::Fails) => Ok(None),
            Err(Stop::Unknown(unknown)) => Err(unknown),
            Err(Stop::Unsupported) => Err(Unknown(format!(
                "the CEL expression `{}` may give anything, as it is not run here",
                self.written
            ))),
        }
    }

    /// Whether it surely fails until the response has come.
    pub fn needs_response(&self) -> bool {
        self.needs(&|path| matches!(path, ["response", "code"] | ["response", "headers", _]))
    }

    pub fn needs_response_headers(&self) -> bool {
        self.needs(&|path| matches!(path, ["response", "headers", _]))
    }

    fn needs(&self, is_missing: &dyn Fn(&[&str]) -> bool) -> bool {
        self.expr
            .as_ref()
            .is_some_and(|expr| fails(expr, is_missing))
    }

    pub fn is_path(&self) -> bool {
        matches!(&self.expr, Some(Expr::Attribute(path)) if *path == ["request", "path"])
    }

    pub fn add_inputs<'e>(&'e self, inputs: &mut Inputs<'e>) {
        let mut pending = Vec::from_iter(&self.expr);
        while let Some(expr) = pending.pop() {
            pending.extend(operands(expr));
            let Expr::Attribute(path) = expr else {
                continue;
            };
            match &names(path)[..] {
                ["request", "headers", "host"] => inputs.request_headers.push(":authority"),
                ["request", "headers", name] => inputs.request_headers.push(name),
                ["request", name] => inputs.request_headers.extend(header_behind(name)),
                ["response", "headers", name] => inputs.response_headers.push(name),
                _ => {}
            }
        }
    }
}

fn names(path: &[String]) -> Vec<&str> {
    path.iter().map(String::as_str).collect()
}

fn header_behind(attribute: &str) -> Option<&'static str> {
    Some(match attribute {
        "path" | "url_path" | "query" => ":path",
        "host" => ":authority",
        "method" => ":method",
        "scheme" => ":scheme",
        "referer" => "referer",
        "useragent" => "user-agent",
        "id" => "x-request-id",
        _ => return None,
    })
}

fn operands(expr: &Expr) -> &[Expr] {
    match expr {
        Expr::Integer(_) | Expr::Text(_) | Expr::Boolean(_) | Expr::Attribute(_) => &[],
        Expr::Not(operand) => std::slice::from_ref(operand),
        Expr::Binary(_, operands) => &**operands,
        Expr::Choice(operands) => &**operands,
        Expr::List(operands) | Expr::Call(_, operands) => operands,
    }
}

/// Whether it surely fails when some attributes are missing.
fn fails(expr: &Expr, is_missing: &dyn Fn(&[&str]) -> bool) -> bool {
    let fails = |expr: &Expr| fails(expr, is_missing);
    match expr {
        Expr::Attribute(path) => is_missing(&names(path)),
        Expr::Binary("&&" | "||", operands) => operands.iter().all(fails),
        Expr::Choice(operands) => fails(&operands[0]) || operands[1..].iter().all(fails),
        Expr::Call(name, _) if name == "has" => false,
        _ => operands(expr).iter().any(fails),
    }
}

impl Value {
    fn into_text(self) -> String {
        match self {
            Self::Integer(number) => number.to_string(),
            Self::Text(text) => text,
            Self::Boolean(flag) => flag.to_string(),
        }
    }
}

struct Evaluator<'a> {
    seen: &'a Seen<'a>,
    response: ResponseHeaders,
}

impl Evaluator<'_> {
    fn value(&self, expr: &Expr) -> Evaluated {
        match expr {
            Expr::Integer(number) => Ok(Value::Integer(*number)),
            Expr::Text(text) => Ok(Value::Text(text.clone())),
            Expr::Boolean(flag) => Ok(Value::Boolean(*flag)),
            Expr::List(_) => Err(Stop::Unsupported),
            Expr::Attribute(path) => self.attribute(&names(path)),
            Expr::Not(operand) => Ok(Value::Boolean(!self.boolean(operand)?)),
            Expr::Binary("&&", operands) => self.logical(false, operands),
            Expr::Binary("||", operands) => self.logical(true, operands),
            Expr::Binary("in", operands) => self.membership(operands),
            Expr::Binary(operator, operands) => {
                let [left, right] = &**operands;
                binary(operator, self.value(left)?, self.value(right)?)
            }
            Expr::Choice(operands) => {
                let [condition, if_true, if_false] = &**operands;
                self.value(if self.boolean(condition)? {
                    if_true
                } else {
                    if_false
                })
            }
            Expr::Call(name, _) if name == "has" => Err(Stop::Unsupported),
            Expr::Call(name, arguments) => {
                let values = arguments.iter().map(|argument| self.value(argument));
                call(name, &values.collect::<Result<Vec<_>, _>>()?)
            }
        }
    }

    fn boolean(&self, expr: &Expr) -> Result<bool, Stop> {
        match self.value(expr)? {
            Value::Boolean(flag) => Ok(flag),
            _ => Err(Stop::Unsupported),
        }
    }

    /// Either operand settles it by being `decisive`, even if the other fails.
    fn logical(&self, decisive: bool, operands: &[Expr; 2]) -> Evaluated {
        let mut outcome = Ok(Value::Boolean(!decisive));
        for operand in operands {
            match self.boolean(operand) {
                Ok(flag) if flag == decisive => return Ok(Value::Boolean(decisive)),
                Ok(_) => {}
                Err(Stop::Fails) if outcome.is_err() => {}
                Err(stop) => outcome = Err(stop),
            }
        }
        outcome
    }

    fn membership(&self, [member, collection]: &[Expr; 2]) -> Evaluated {
        match (self.value(member)?, collection) {
            (Value::Text(name), Expr::Attribute(path)) if *path == ["request", "headers"] => {
                Ok(Value::Boolean(self.seen.headers.has(&header_name(&name))))
            }
            (member, Expr::List(items)) => {
                let items = items.iter().map(|item| self.value(item));
                let items = items.collect::<Result<Vec<_>, _>>()?;
                Ok(Value::Boolean(items.contains(&member)))
            }
            _ => Err(Stop::Unsupported),
        }
    }

    fn attribute(&self, path: &[&str]) -> Evaluated {
        let headers = &self.seen.headers;
        let response = || self.seen.response()?.ok_or(Stop::Fails);
        match path {
            ["request", "headers", name] => header(headers, name),
            ["request", "url_path"] => Ok(Value::Text(without_query(headers.path()?).into())),
            ["request", "query"] => {
                let query = headers.path()?.split_once('?').unwrap_or_default().1;
                Ok(Value::Text(query.into()))
            }
            ["request", name] => header(headers, header_behind(name).ok_or(Stop::Unsupported)?),
            ["response", "code"] => Ok(Value::Integer(response()?.0.into())),
            ["response", "headers", _] if self.response == ResponseHeaders::Hidden => {
                Err(Stop::Fails)
            }
            ["response", "headers", name] => header(response()?.1, name),
            _ => Err(Stop::Unsupported),
        }
    }
}

fn header(headers: &Headers, name: &str) -> Evaluated {
    let value = headers.joined(&header_name(name))?.ok_or(Stop::Fails)?;
    Ok(Value::Text(value.into_owned()))
}

fn binary(operator: &str, left: Value, right: Value) -> Evaluated {
    if std::mem::discriminant(&left) != std::mem::discriminant(&right) {
        return Err(Stop::Unsupported);
    }
    let integer = |result: Option<i64>| result.map(Value::Integer).ok_or(Stop::Fails);
    match (operator, left, right) {
        ("==", left, right) => Ok(Value::Boolean(left == right)),
        ("!=", left, right) => Ok(Value::Boolean(left != right)),
        ("<", left, right) => Ok(Value::Boolean(left < right)),
        ("<=", left, right) => Ok(Value::Boolean(left <= right)),
        (">", left, right) => Ok(Value::Boolean(left > right)),
        (">=", left, right) => Ok(Value::Boolean(left >= right)),
        // Envoy turns concatenation off.
        ("+", Value::Text(_), Value::Text(_)) => Err(Stop::Fails),
        ("+", Value::Integer(left), Value::Integer(right)) => integer(left.checked_add(right)),
        ("-", Value::Integer(left), Value::Integer(right)) => integer(left.checked_sub(right)),
        ("*", Value::Integer(left), Value::Integer(right)) => integer(left.checked_mul(right)),
        ("/", Value::Integer(left), Value::Integer(right)) => integer(left.checked_div(right)),
        ("%", Value::Integer(left), Value::Integer(right)) => integer(left.checked_rem(right)),
        _ => Err(Stop::Unsupported),
    }
}

fn call(name: &str, arguments: &[Value]) -> Evaluated {
    use Value::{Boolean, Integer, Text};
    Ok(match (name, arguments) {
        ("startsWith", [Text(text), Text(part)]) => Boolean(text.starts_with(part)),
        ("endsWith", [Text(text), Text(part)]) => Boolean(text.ends_with(part)),
        ("contains", [Text(text), Text(part)]) => Boolean(text.contains(part)),
        ("matches", [Text(text), Text(regex)]) => Boolean(Pattern::anywhere(regex).is_match(text)?),
        ("size", [Text(text)]) => Integer(text.chars().count() as i64),
        ("int", [Text(text)]) => Integer(text.parse().map_err(|_| Stop::Fails)?),
        ("int", [Integer(number)]) => Integer(*number),
        _ => return Err(Stop::Unsupported),
    })
}
