//! Expressions, from the loosest operator to the tightest.

use itertools::Itertools;

use super::{Bound, Call, Form, Node, Order, Outcome, Parser, Window, invalid};
use crate::native::engine::functions::spark::types;

/// Each binds tighter than those before it. `<<` is two tokens.
const OPERATORS: [&[&str]; 7] = [
    &["<=>", "<=", ">=", "<>", "!=", "==", "=", "<", ">"],
    &["|"],
    &["^"],
    &["&"],
    &["> > >", "< <", "> >"],
    &["+", "-", "||"],
    &["*", "/", "%", "div"],
];

/// Spark lets a column be named like a keyword. Before one of these, a word such as `from` must be that column.
const AFTER_A_VALUE: [&str; 19] = [
    "as", ",", ")", "=", "==", "<>", "!=", "<", "<=", ">", ">=", "<=>", "||", "/", "is", "in", "like", "between",
    "from",
];

impl Parser<'_> {
    pub(super) fn expr(&mut self) -> Outcome<Node> {
        self.nested(|own| own.chain(&["or"], |own| own.chain(&["and"], Self::negation)))
    }

    fn chain(&mut self, operators: &[&'static str], operand: impl Fn(&mut Self) -> Outcome<Node>) -> Outcome<Node> {
        let (depth, mut left) = (self.depth, operand(self)?);
        while let (token, Some(operator)) = (self.at, self.takes_any(operators)) {
            self.deeper()?;
            left = Node::call(token, &operator.replace(' ', ""), vec![left, operand(self)?]);
        }
        self.depth = depth;
        Ok(left)
    }

    fn negation(&mut self) -> Outcome<Node> {
        match (self.at, self.takes_any(&["not", "!"])) {
            (token, Some(_)) => Ok(Node::call(token, "not", vec![self.nested(Self::negation)?])),
            _ => self.predicate(),
        }
    }

    fn value(&mut self) -> Outcome<Node> {
        self.operation(0)
    }

    fn operation(&mut self, level: usize) -> Outcome<Node> {
        match OPERATORS.get(level) {
            Some(operators) => self.chain(operators, |own| own.operation(level + 1)),
            None => self.unary(),
        }
    }

    fn predicate(&mut self) -> Outcome<Node> {
        let (value, token) = (self.value()?, self.at);
        let call = |name: &str, args| Node::call(token, name, args);
        let is_negated = self.takes("not") || self.sees("is not");
        let test = if self.takes_any(&["is not", "is"]).is_some() {
            match self.takes_any(&["null", "unknown", "true", "false", "distinct from"]) {
                Some("null" | "unknown") => call("isnull", vec![value]),
                Some("distinct from") => call("not", vec![call("<=>", vec![value, self.value()?])]),
                Some(truth) => call("<=>", vec![value, Node { token, form: Form::Literal((truth == "true").into()) }]),
                None => return Err(self.expected("`NULL`, `TRUE`, `FALSE` or `DISTINCT FROM`")),
            }
        } else if self.takes("between") {
            call("between", vec![value, self.value()?, self.expect("and").and_then(|()| self.value())?])
        } else if self.takes("in") {
            match self.sees_query() {
                true => Node { token: self.at, form: Form::In(value.into(), self.bracketed(Self::query)?.into()) },
                false => call("in", [vec![value], self.bracketed(|own| own.list(Self::expr))?].concat()),
            }
        } else if self.takes_any(&["rlike", "regexp"]).is_some() {
            call("rlike", vec![value, self.value()?])
        } else if let Some(like) = self.takes_any(&["like", "ilike"]) {
            if let Some(quantifier) = self.takes_any(&["any", "some", "all"]) {
                let test = |pattern| call(like, vec![value.clone(), pattern]);
                let tests = self.bracketed(|own| own.list(Self::expr))?.into_iter().map(test);
                let tests = tests.map(|test| if is_negated { call("not", vec![test]) } else { test });
                let between = if quantifier == "all" { "and" } else { "or" };
                return Ok(tests.tree_reduce(|first, second| call(between, vec![first, second])).unwrap_or(value));
            }
            let (pattern, escape) = (self.value()?, self.after("escape", Self::string)?);
            call(like, [value, pattern].into_iter().chain(escape.map(|own| Node::text(token, &own))).collect())
        } else if is_negated {
            return Err(self.expected("`IN`, `BETWEEN` or `LIKE`"));
        } else {
            return Ok(value);
        };
        Ok(if is_negated { call("not", vec![test]) } else { test })
    }

    fn unary(&mut self) -> Outcome<Node> {
        let (token, depth) = (self.at, self.depth);
        let mut node = match self.literal()? {
            Some(form) => Node { token, form },
            None => match self.takes_any(&["-", "+", "~"]) {
                Some(sign) => return Ok(Node::call(token, sign, vec![self.nested(Self::unary)?])),
                None => Node { token, form: self.primary()? },
            },
        };
        while let Some(suffix) = self.takes_any(&["[", ".", "::"]) {
            self.deeper()?;
            let form = match suffix {
                "[" => Node::call(token, "[]", vec![node, self.value()?]).form,
                "." => Form::Field(node.into(), self.name()?),
                _ => Form::Cast(node.into(), self.data_type()?, false),
            };
            if suffix == "[" {
                self.expect("]")?;
            }
            node = Node { token, form };
        }
        self.depth = depth;
        Ok(node)
    }

    pub(super) fn sees_query(&self) -> bool {
        self.sees("(") && self.text.opens_query(self.at)
    }

    pub(super) fn is_followed_like_a_value(&self) -> bool {
        AFTER_A_VALUE.iter().any(|word| self.ahead(1).eq_ignore_ascii_case(word))
    }

    fn primary(&mut self) -> Outcome<Form> {
        let token = self.at;
        if self.sees_query() {
            return Ok(Form::Subquery(self.bracketed(Self::query)?.into()));
        } else if self.sees("(") {
            let mut values = self.bracketed(|own| own.list(Self::argument))?;
            return Ok(if values.len() == 1 { values.remove(0) } else { Node::call(token, "struct", values) }.form);
        } else if self.sees("exists (") && self.text.opens_query(token + 1) && self.takes("exists") {
            return Ok(Form::Exists(self.bracketed(Self::query)?.into()));
        } else if self.takes("case") {
            return self.case(token);
        }
        let is_clause = ["from", "where", "select", "group by", "order by"].iter().any(|word| self.sees(word))
            && !self.is_followed_like_a_value();
        let mut path = match self.text.name(token).filter(|_| !is_clause) {
            Some(_) => self.path()?,
            None if self.sees("*") => Vec::new(),
            None => return Err(self.expected("a value")),
        };
        if self.takes(if path.is_empty() { "*" } else { ". *" }) {
            let has_exceptions = self.sees("except (") && !self.text.opens_query(self.at + 1) && self.takes("except");
            return Ok(Form::Star(path, if has_exceptions { self.names()? } else { Vec::new() }));
        }
        if !self.sees("(") {
            return Ok(Form::Path(path));
        }
        path.iter_mut().for_each(|part| *part = part.to_lowercase());
        match &*path.join(".") {
            name @ ("cast" | "try_cast") => self.bracketed(|own| {
                let value = own.expr()?;
                Ok(Form::Cast(value.into(), own.expect("as").and_then(|()| own.data_type())?, name != "cast"))
            }),
            name => self.call(name.into()).map(|call| Form::Call(call.into())),
        }
    }

    /// `case(when, then, …, else)`. A subject is compared in each `when`.
    fn case(&mut self, token: usize) -> Outcome<Form> {
        let (subject, mut args) = ((!self.sees("when")).then(|| self.expr()).transpose()?, Vec::new());
        self.expect("when")?;
        while args.is_empty() || self.takes("when") {
            let test = self.expr()?;
            args.push(subject.clone().map_or(test.clone(), |subject| Node::call(test.token, "=", vec![subject, test])));
            args.push(self.expect("then").and_then(|()| self.expr())?);
        }
        args.extend(self.after("else", Self::expr)?);
        self.expect("end").map(|()| Node::call(token, "case", args).form)
    }

    /// An expression, perhaps a lambda or with a name.
    pub(super) fn argument(&mut self) -> Outcome<Node> {
        let token = self.at;
        if self.text.at(self.text.past(token)) == "->" {
            let names = if self.sees("(") { self.names()? } else { vec![self.name()?] };
            return Ok(Node { token, form: Form::Lambda(names, self.expect("->").and_then(|()| self.expr())?.into()) });
        }
        let value = self.expr()?;
        Ok(match self.after("as", Self::name)? {
            Some(name) => Node { token, form: Form::Named(value.into(), vec![name]) },
            None => value,
        })
    }

    fn call(&mut self, name: String) -> Outcome<Call> {
        let mut call = Call { name, ..Call::default() };
        self.bracketed(|own| own.arguments(&mut call))?;
        if self.takes("within group") {
            call.within = self.bracketed(|own| own.expect("order by").and_then(|()| own.list(Self::order)))?;
        }
        if self.sees("filter ( where") && self.takes("filter") {
            call.filter = self.bracketed(|own| own.after("where", Self::expr))?;
        }
        call.ignores_nulls |= self.takes_any(&["ignore nulls", "respect nulls"]) == Some("ignore nulls");
        let token = self.at;
        call.over = self.after("over", Self::window)?.map(|window| Window { token, ..window });
        Ok(call)
    }

    /// Those that are parted by keywords are put in the order of the plain call.
    fn arguments(&mut self, call: &mut Call) -> Outcome<()> {
        let token = self.at;
        let count = self.text.inside(token - 1).map_or(0, |inside| self.text.list(inside).len());
        let has_unit =
            self.ahead(1) == "," && count == 3 && types::interval_unit(&self.ahead(0).to_lowercase()).is_some();
        match &*call.name {
            _ if self.sees(")") => return Ok(()),
            "extract" if count == 1 => {
                let field = if self.is_string(0) { self.string()? } else { self.name()? };
                call.args = vec![Node::text(token, &field), self.expect("from").and_then(|()| self.value())?];
            }
            "timestampadd" | "dateadd" | "date_add" | "timestampdiff" | "datediff" | "date_diff" if has_unit => {
                call.name = if call.name.ends_with("add") { "timestampadd" } else { "timestampdiff" }.into();
                call.args.push(Node::text(token, &self.name()?.to_lowercase()));
                call.args.extend(self.expect(",").and_then(|()| self.list(Self::expr))?);
            }
            "trim" if count == 1 => {
                match self.takes_any(&["leading", "trailing", "both"]) {
                    Some("leading") => call.name = "ltrim".into(),
                    Some("trailing") => call.name = "rtrim".into(),
                    _ => {}
                }
                call.args.extend((!self.sees("from")).then(|| self.expr()).transpose()?);
                call.args.extend(self.after("from", Self::expr)?);
            }
            "position" | "substr" | "substring" | "overlay" if count == 1 => {
                call.args.push(self.value()?);
                for keyword in ["in", "placing", "from", "for"] {
                    call.args.extend(self.after(keyword, Self::value)?);
                }
            }
            _ => {
                call.is_distinct = self.takes_any(&["distinct", "all"]) == Some("distinct");
                call.args = self.list(Self::argument)?;
                call.ignores_nulls =
                    ["first", "last", "any_value"].contains(&&*call.name) && self.takes("ignore nulls");
            }
        }
        Ok(())
    }

    pub(super) fn order(&mut self) -> Outcome<Order> {
        let (value, ascends) = (self.expr()?, self.takes_any(&["asc", "desc"]) != Some("desc"));
        let nulls_first = self.takes_any(&["nulls first", "nulls last"]).map_or(ascends, |own| own == "nulls first");
        Ok(Order { value, ascends, nulls_first })
    }

    pub(super) fn window(&mut self) -> Outcome<Window> {
        if !self.sees("(") || self.ahead(2) == ")" && self.ahead(1) != ")" {
            let name = if self.sees("(") { self.bracketed(Self::name) } else { self.name() }?;
            return Ok(Window { name: Some(name.to_lowercase()), ..Window::default() });
        }
        self.bracketed(|own| {
            let mut window = Window::default();
            if own.takes_any(&["partition by", "distribute by"]).is_some() {
                window.keys = own.list(Self::expr)?;
            }
            if own.takes_any(&["order by", "sort by"]).is_some() {
                window.order = own.list(Self::order)?;
            }
            if let Some(units) = own.takes_any(&["rows", "range"]) {
                let (has_end, start) = (own.takes("between"), own.bound()?);
                let end = if has_end { own.expect("and").and_then(|()| own.bound())? } else { Bound::Current };
                if matches!(start, Bound::Following(None)) || matches!(end, Bound::Preceding(None)) {
                    return Err(invalid("A frame ends before it starts").at(own.at));
                }
                window.frame = Some((units == "rows", [start, end]));
            }
            Ok(window)
        })
    }

    fn bound(&mut self) -> Outcome<Bound> {
        if self.takes("current row") {
            return Ok(Bound::Current);
        }
        let offset = (!self.takes("unbounded")).then(|| self.value()).transpose()?;
        if self.takes("preceding") {
            Ok(Bound::Preceding(offset))
        } else {
            self.expect("following").map(|()| Bound::Following(offset))
        }
    }
}
