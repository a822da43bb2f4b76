//! Reads Catalyst's text of an expression, as far as it is known to mean the same in SQL.
//!
//! That text gives a literal neither quotes nor a type, so both come from what stands beside it.

use std::rc::Rc;

use unskew_spark::types::Type;

use super::text::{attribute, bracket, inside, split, split_once};

const MAX_DEPTH: usize = 40;
/// The largest expression that is followed, with the definitions of its columns written out.
const MAX_SIZE: usize = 64 << 10;
/// What a term adds to a size, besides its text.
const TERM_BYTES: usize = 32;
const COMPARISONS: [&str; 6] = [" <=> ", " <= ", " >= ", " = ", " < ", " > "];
const ARITHMETIC: [&str; 5] = [" + ", " - ", " * ", " / ", " % "];
/// These functions change no value that a shuffle could tell apart, so they are skipped.
const TRANSPARENT: [&str; 6] = [
    "knownfloatingpointnormalized",
    "normalizenanandzero",
    "knownnotnull",
    "knownnullable",
    "assertnotnull",
    "promote_precision",
];

/// A type by Spark's name.
pub type Kind = Option<Rc<str>>;

/// In a function's signature, this marks the arguments and the result that share one type.
const SAME: &str = "same";
const TEXT: &str = "string";

pub struct Function {
    pub name: &'static str,
    /// The types of its arguments. The last one repeats for any further arguments.
    takes: &'static [&'static str],
    gives: &'static str,
}

const fn function(name: &'static str, takes: &'static [&'static str], gives: &'static str) -> Function {
    Function { name, takes, gives }
}

/// The only functions from a log that a probe may call.
static FUNCTIONS: [Function; 33] = [
    function("isnull", &[SAME], "boolean"),
    function("isnotnull", &[SAME], "boolean"),
    function("isnan", &[SAME], "boolean"),
    function("coalesce", &[SAME], SAME),
    function("abs", &[SAME], SAME),
    function("pmod", &[SAME], SAME),
    function("greatest", &[SAME], SAME),
    function("least", &[SAME], SAME),
    function("floor", &[SAME], "bigint"),
    function("ceil", &[SAME], "bigint"),
    function("lower", &[TEXT], TEXT),
    function("upper", &[TEXT], TEXT),
    function("trim", &[TEXT], TEXT),
    function("ltrim", &[TEXT], TEXT),
    function("rtrim", &[TEXT], TEXT),
    function("length", &[TEXT], "int"),
    function("concat", &[TEXT], TEXT),
    function("concat_ws", &[TEXT], TEXT),
    function("replace", &[TEXT], TEXT),
    function("substring", &[TEXT, "int"], TEXT),
    function("substr", &[TEXT, "int"], TEXT),
    function("lpad", &[TEXT, "int", TEXT], TEXT),
    function("rpad", &[TEXT, "int", TEXT], TEXT),
    function("get_json_object", &[TEXT], TEXT),
    function("md5", &[SAME], TEXT),
    function("startswith", &[TEXT], "boolean"),
    function("endswith", &[TEXT], "boolean"),
    function("contains", &[TEXT], "boolean"),
    function("year", &["date"], "int"),
    function("month", &["date"], "int"),
    function("dayofmonth", &["date"], "int"),
    function("date_add", &["date", "int"], "date"),
    function("datediff", &["date"], "int"),
];

#[derive(Clone)]
pub enum Form {
    /// The number of its table, and the path of the column and any fields inside it.
    Column(usize, Rc<[String]>),
    Literal(Rc<str>),
    Cast,
    Not,
    /// The operator includes the spaces around it.
    Infix(&'static str),
    In,
    /// Conditions and values in turn, then perhaps a last value.
    Case,
    Call(&'static Function),
}

#[derive(Clone)]
pub struct Expr {
    pub form: Form,
    pub kind: Kind,
    pub terms: Rc<[Expr]>,
    /// Roughly the length of its SQL in bytes.
    pub size: usize,
}

/// Gives the definition of the attribute with a name and an id. The outer `None` is for text that is no attribute.
pub type Scope<'a> = &'a dyn Fn(&str, u64) -> Option<Option<Expr>>;

impl Expr {
    pub fn column(table: usize, name: &str, kind: Kind) -> Self {
        Self {
            form: Form::Column(table, [name.into()].into()),
            kind,
            terms: Rc::new([]),
            size: TERM_BYTES + name.len(),
        }
    }

    fn new(form: Form, kind: Kind, terms: Vec<Self>) -> Option<Self> {
        let text = match &form {
            Form::Column(_, path) => path.iter().map(String::len).sum(),
            Form::Literal(text) => text.len(),
            _ => 0,
        };
        let size = TERM_BYTES + text + terms.iter().map(|term| term.size).sum::<usize>();
        (size <= MAX_SIZE).then(|| Self { form, kind, terms: terms.into(), size })
    }

    pub fn equal(self, other: Self) -> Option<Self> {
        Self::infix(self, " = ", other)
    }

    fn infix(left: Self, operator: &'static str, right: Self) -> Option<Self> {
        let mut terms = vec![left, right];
        let shared = share_type(terms.iter_mut());
        // Arithmetic changes a decimal's precision, so only these types are known to stay as they are.
        let number = shared.filter(|kind| ["int", "bigint", "double"].contains(&&**kind));
        Self::new(
            Form::Infix(operator),
            if ARITHMETIC.contains(&operator) { number } else { Some("boolean".into()) },
            terms,
        )
    }

    pub fn is_literal(&self) -> bool {
        matches!(self.form, Form::Literal(_))
    }

    pub fn walk(&self) -> Vec<&Self> {
        let mut all = vec![self];
        let mut next = 0;
        while let Some(&expr) = all.get(next) {
            all.extend(expr.terms.iter());
            next += 1;
        }
        all
    }

    /// Each table's number and column that it reads.
    pub fn columns(&self) -> impl Iterator<Item = (usize, &str)> {
        self.walk().into_iter().filter_map(|expr| match &expr.form {
            Form::Column(table, path) => Some((*table, path[0].as_str())),
            _ => None,
        })
    }

    /// Whether Spark might type our SQL for it differently than the plan did, which would change its hash.
    pub fn has_doubtful_type(&self) -> bool {
        self.kind.is_none() && self.walk().iter().any(|expr| expr.is_literal() && expr.kind.is_none())
    }

    pub fn parse(text: &str, scope: Scope) -> Option<Self> {
        Parser { scope }.parse(text, 0).filter(|_| text.len() <= super::text::MAX_BYTES)
    }
}

/// Gives the literals the type of the others.
fn share_type<'a>(terms: impl Iterator<Item = &'a mut Expr>) -> Kind {
    let terms: Vec<&mut Expr> = terms.collect();
    let is_word = |term: &&mut Expr| matches!(&term.form, Form::Literal(text) if &**text != "null" && text.parse::<f64>().is_err());
    let known = terms.iter().find_map(|term| term.kind.clone());
    let shared = known
        .or_else(|| (terms.iter().all(|term| term.is_literal()) && terms.iter().any(is_word)).then(|| TEXT.into()));
    terms.into_iter().filter(|term| term.is_literal()).for_each(|term| term.kind.clone_from(&shared));
    shared
}

fn is_bare(text: &str) -> bool {
    !text.contains(['#', '('])
}

/// Puts together the pieces of a literal that held the `mark` at which its list was split.
fn rejoined(pieces: Vec<&str>, mark: &str, are_one: impl Fn(&str, &str) -> bool) -> Vec<String> {
    let mut items: Vec<String> = Vec::new();
    for (index, piece) in pieces.iter().enumerate() {
        match items.last_mut().filter(|_| are_one(pieces[index - 1], piece)) {
            Some(item) => item.extend([mark, piece]),
            None => items.push((*piece).into()),
        }
    }
    items
}

struct Parser<'a> {
    scope: Scope<'a>,
}

impl Parser<'_> {
    fn parse(&self, text: &str, depth: usize) -> Option<Expr> {
        if depth > MAX_DEPTH || text.len() > super::text::MAX_BYTES {
            return None;
        }
        let term = |text: &str| self.parse(text, depth + 1);
        let all = |texts: Vec<&str>| texts.into_iter().map(term).collect::<Option<Vec<_>>>();
        if let Some(known) = attribute(text).and_then(|(name, id)| (self.scope)(name, id)) {
            return known;
        }
        if is_bare(text) {
            return Expr::new(Form::Literal(text.into()), None, Vec::new());
        }
        if let Some(body) = inside(text) {
            let marks = [&[" AND ", " OR "][..], &COMPARISONS, &ARITHMETIC].concat();
            let (left, operator, right) = split_once(body, &marks)?;
            let left = term(left)?;
            let right = term(right)?;
            let is_logic = marks[..2].contains(&operator);
            return Expr::infix(left, operator, right)
                .filter(|expr| !is_logic || !expr.terms.iter().any(Expr::is_literal));
        }
        if let Some(rest) = text.strip_prefix("NOT ") {
            return Expr::new(Form::Not, Some("boolean".into()), vec![term(rest)?]);
        }
        if let Some((value, mark, options)) = split_once(text, &[" IN ", " INSET ", " LIKE "]) {
            let options = match mark {
                " LIKE " => return Expr::infix(term(value)?, " LIKE ", term(options)?),
                " IN " => rejoined(split(inside(options)?, ","), ",", |_, second| second.starts_with(' ')),
                _ => split(options, ", ").into_iter().map(String::from).collect(),
            };
            let is_whole = !options.is_empty() && !options.iter().any(|option| option.contains("... "));
            let mut terms =
                all([value].into_iter().chain(options.iter().map(String::as_str)).collect()).filter(|_| is_whole)?;
            share_type(terms.iter_mut());
            return Expr::new(Form::In, Some("boolean".into()), terms);
        }
        if let Some(branches) = branches(text) {
            let mut terms = all(branches.clone())?;
            let last = branches.len() - 1;
            let values = terms.iter_mut().enumerate().filter(|(index, _)| index % 2 == 1 || *index == last);
            return Expr::new(Form::Case, share_type(values.map(|(_, value)| value)), terms);
        }
        if let Some((parent, field)) = text.rsplit_once('.').filter(|(_, field)| !field.contains([')', ']', '#', ' ']))
        {
            let Form::Column(table, path) = term(parent)?.form else { return None };
            return Expr::new(Form::Column(table, [&path[..], &[field.into()]].concat().into()), None, Vec::new());
        }
        let (name, arguments) = text.split_at(text.find('(')?);
        self.call(&name.to_lowercase(), inside(arguments)?, &term)
    }

    fn call(&self, name: &str, arguments: &str, term: &dyn Fn(&str) -> Option<Expr>) -> Option<Expr> {
        if TRANSPARENT.contains(&name) {
            return term(arguments);
        }
        if ["cast", "ansi_cast", "try_cast"].contains(&name) {
            let (value, kind) = arguments.rsplit_once(" as ")?;
            Type::parse(kind)?;
            return Expr::new(Form::Cast, Some(kind.into()), vec![term(value)?]);
        }
        let function = FUNCTIONS.iter().find(|function| function.name == name)?;
        let mut given = split(arguments, ", ");
        // Catalyst prints the option that a trim was not given.
        given.pop_if(|last| name.ends_with("trim") && *last == "None");
        let is_open_ended = ["coalesce", "concat", "concat_ws"].contains(&name);
        let given = rejoined(given, ", ", |first, second| is_open_ended && is_bare(first) && is_bare(second));
        let mut terms: Vec<Expr> = given.iter().map(|argument| term(argument)).collect::<Option<_>>()?;
        let takes = |index: usize| function.takes[index.min(function.takes.len() - 1)];
        for (index, term) in
            terms.iter_mut().enumerate().filter(|(index, term)| term.is_literal() && takes(*index) != SAME)
        {
            term.kind = Some(takes(index).into());
        }
        let shared = if takes(0) == SAME { share_type(terms.iter_mut()) } else { None };
        let kind = if function.gives == SAME { shared } else { Some(function.gives.into()) };
        Expr::new(Form::Call(function), kind, terms).filter(|call| !call.terms.is_empty())
    }
}

/// The parts of `if (a) b else c`, or of `CASE WHEN a THEN b ELSE c END`.
fn branches(text: &str) -> Option<Vec<&str>> {
    if let Some(rest) = text.strip_prefix("if ") {
        let (condition, values) = bracket(rest)?;
        let (first, _, second) = split_once(values.strip_prefix(' ')?, &[" else "])?;
        return Some(vec![condition, first, second]);
    }
    let mut rest = text.strip_prefix("CASE WHEN ")?.strip_suffix(" END")?;
    let mut parts = Vec::new();
    while let Some((part, _, after)) = split_once(rest, &[" THEN ", " WHEN ", " ELSE "]) {
        parts.push(part);
        rest = after;
    }
    parts.push(rest);
    (parts.len() > 1).then_some(parts)
}
