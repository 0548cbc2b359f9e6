//! Parses the part of CEL that limits are written in. Anything else gives `None`.

/// Parsing and evaluating recurse, so this bounds their depth.
const MOST_NODES: usize = 200;

/// From the loosest to the tightest. An operator comes before any that is its prefix.
const OPERATORS: [&[&str]; 5] = [
    &["||"],
    &["&&"],
    &["==", "!=", "<=", ">=", "<", ">", "in "],
    &["+", "-"],
    &["*", "/", "%"],
];

#[derive(Clone, Debug)]
pub(super) enum Expr {
    Integer(i64),
    Text(String),
    Boolean(bool),
    List(Vec<Expr>),
    /// A name, and the fields or constant indexes after it: `request.headers['x-user']`.
    Attribute(Vec<String>),
    Not(Box<Expr>),
    Binary(&'static str, Box<[Expr; 2]>),
    /// The condition, and the two results.
    Choice(Box<[Expr; 3]>),
    /// A method's receiver is its first argument.
    Call(String, Vec<Expr>),
}

pub(super) fn parse(text: &str) -> Option<Expr> {
    let mut parser = Parser {
        rest: text,
        nodes_left: MOST_NODES,
    };
    let expr = parser.choice()?;
    parser.rest.trim().is_empty().then_some(expr)
}

struct Parser<'t> {
    rest: &'t str,
    nodes_left: usize,
}

impl<'t> Parser<'t> {
    fn take(&mut self, token: &str) -> bool {
        let rest = self.rest.trim_start().strip_prefix(token);
        self.rest = rest.unwrap_or(self.rest);
        rest.is_some()
    }

    fn expect(&mut self, token: &str) -> Option<()> {
        self.take(token).then_some(())
    }

    fn count_node(&mut self) -> Option<()> {
        self.nodes_left = self.nodes_left.checked_sub(1)?;
        Some(())
    }

    fn word(&mut self) -> Option<&'t str> {
        let text = self.rest.trim_start();
        let end = text.find(|c: char| !c.is_ascii_alphanumeric() && c != '_');
        let (word, rest) = text.split_at(end.unwrap_or(text.len()));
        self.rest = rest;
        (!word.is_empty()).then_some(word)
    }

    fn choice(&mut self) -> Option<Expr> {
        let condition = self.binary(0)?;
        if !self.take("?") {
            return Some(condition);
        }
        let if_true = self.binary(0)?;
        self.expect(":")?;
        Some(Expr::Choice(Box::new([condition, if_true, self.choice()?])))
    }

    fn binary(&mut self, level: usize) -> Option<Expr> {
        let Some(operators) = OPERATORS.get(level) else {
            return self.unary();
        };
        let mut left = self.binary(level + 1)?;
        while let Some(operator) = operators.iter().find(|operator| self.take(operator)) {
            let right = self.binary(level + 1)?;
            left = Expr::Binary(operator.trim_end(), Box::new([left, right]));
        }
        Some(left)
    }

    fn unary(&mut self) -> Option<Expr> {
        self.count_node()?;
        if self.take("!") {
            return Some(Expr::Not(Box::new(self.unary()?)));
        }
        if self.take("-") {
            let operands = [Expr::Integer(0), self.unary()?];
            return Some(Expr::Binary("-", Box::new(operands)));
        }
        let mut expr = self.primary()?;
        loop {
            let field = if self.take(".") {
                self.word()?.to_owned()
            } else if self.take("[") {
                let index = self.quoted()?;
                self.expect("]")?;
                index
            } else {
                return Some(expr);
            };
            self.count_node()?;
            if self.take("(") {
                expr = Expr::Call(field, self.list(vec![expr], ")")?);
            } else if let Expr::Attribute(path) = &mut expr {
                path.push(field);
            } else {
                return None;
            }
        }
    }

    fn primary(&mut self) -> Option<Expr> {
        if self.take("(") {
            let inner = self.choice()?;
            return self.expect(")").map(|()| inner);
        }
        if self.take("[") {
            return self.list(Vec::new(), "]").map(Expr::List);
        }
        if self.rest.trim_start().starts_with(['\'', '"']) {
            return self.quoted().map(Expr::Text);
        }
        match self.word()? {
            "true" => Some(Expr::Boolean(true)),
            "false" => Some(Expr::Boolean(false)),
            digits if digits.starts_with(|c: char| c.is_ascii_digit()) => {
                digits.parse().ok().map(Expr::Integer)
            }
            name if self.take("(") => Some(Expr::Call(name.into(), self.list(Vec::new(), ")")?)),
            name => Some(Expr::Attribute(vec![name.into()])),
        }
    }

    fn list(&mut self, mut items: Vec<Expr>, closing: &str) -> Option<Vec<Expr>> {
        if self.take(closing) {
            return Some(items);
        }
        loop {
            items.push(self.choice()?);
            if !self.take(",") {
                return self.expect(closing).map(|()| items);
            }
        }
    }

    /// One with no escapes.
    fn quoted(&mut self) -> Option<String> {
        let quote = ["'", "\""].into_iter().find(|quote| self.take(quote))?;
        let (text, rest) = self.rest.split_once(quote)?;
        self.rest = rest;
        (!text.contains('\\')).then(|| text.into())
    }
}
