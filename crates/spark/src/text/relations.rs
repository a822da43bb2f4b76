//! Reads a `FROM` clause as a chain. In Spark a comma binds as tightly as `JOIN`.

use unskew_core::skew::{Side, join::Kind};

use super::{
    statements::Merge,
    tokens::{Span, Text},
};

const JOIN_WORDS: [&str; 9] = ["natural", "inner", "cross", "left", "right", "full", "outer", "semi", "anti"];

/// A set of a select's factors, by their positions. A factor is one table, subquery or function in `FROM`.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Factors(u64);

impl Factors {
    pub const MAX: usize = 63;

    pub fn one(factor: usize) -> Self {
        Self(1 << factor)
    }

    pub fn first(count: usize) -> Self {
        Self((1 << count) - 1)
    }

    pub fn and(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }

    pub fn within(self, other: Self) -> bool {
        self.0 & !other.0 == 0
    }

    pub fn meets(self, other: Self) -> bool {
        self.0 & other.0 != 0
    }

    pub fn is_empty(self) -> bool {
        self.0 == 0
    }

    pub fn only(self) -> Option<usize> {
        (self.0.count_ones() == 1).then(|| self.0.trailing_zeros() as usize)
    }

    /// How many factors it has in a row, starting from the first.
    pub fn leading(self) -> usize {
        self.0.trailing_ones() as usize
    }

    pub fn is_prefix(self) -> bool {
        self == Self::first(self.leading())
    }

    pub fn each(self) -> impl Iterator<Item = usize> + Clone {
        (0..Self::MAX).filter(move |&factor| self.meets(Self::one(factor)))
    }
}

#[derive(Clone, Debug, PartialEq)]
pub enum Constraint {
    None,
    On(Span),
    /// The list of columns. A natural join has none.
    Using(Option<Span>),
}

#[derive(Clone, Debug)]
pub enum Source {
    /// A table or view. It has a name here only if that has one part, and so may be a CTE's.
    Table(Option<String>),
    /// A subquery, by its opening bracket.
    Query(usize),
    Function,
    /// Joins in parentheses. Their tables keep their own names.
    Joins(Vec<Factor>),
    /// A `LATERAL VIEW`, with the names of its columns.
    LateralView(Vec<String>),
}

#[derive(Clone, Debug)]
pub struct Factor {
    /// How it joins those before it.
    pub kind: Kind,
    /// The comma or the keywords in front.
    pub link: Span,
    /// The relation with its alias.
    pub span: Span,
    /// The token that its columns are qualified by.
    pub alias: Option<usize>,
    /// Its name in reports.
    pub title: String,
    pub source: Source,
    pub constraint: Constraint,
    /// The token after its constraint.
    pub end: usize,
}

impl Factor {
    /// Whether Spark must join it where it stands, and cannot reorder it with its neighbours.
    pub fn is_barrier(&self) -> bool {
        self.kind != Kind::Inner
            || matches!(self.constraint, Constraint::Using(_))
            || matches!(self.source, Source::LateralView(_))
    }

    pub fn is_joins(&self) -> bool {
        matches!(self.source, Source::Joins(_))
    }

    pub fn pads_those_before(&self) -> bool {
        self.kind.preserves(Side::Right)
    }
}

/// `None` if a part is of a form that is not followed, such as `PIVOT`.
pub fn read(text: &Text, from: Span) -> Option<Vec<Factor>> {
    let mut views: Vec<usize> = text.top(from).filter(|&token| text.reads(token, "lateral view")).collect();
    views.push(from.end);
    let joined = from.until(views[0]);
    let mut links = vec![Span::new(from.start, from.start)];
    for token in text.top(joined) {
        if text.at(token) == "," && !text.is(from.start, "values") {
            links.push(Span::new(token, token + 1));
        } else if text.is(token, "join") {
            let start = (from.start..token).rev().take_while(|&before| text.is_any(before, &JOIN_WORDS)).last();
            links.push(Span::new(start.unwrap_or(token), token + 1));
        }
    }
    let ends = links.iter().skip(1).map(|link| link.start).chain([joined.end]);
    let joins = links.iter().zip(ends).map(|(&link, end)| factor(text, link, Span::new(link.end, end)));
    let views = views.windows(2).map(|pair| lateral_view(text, Span::new(pair[0], pair[1])));
    joins.chain(views).collect::<Option<Vec<_>>>().filter(|factors| factors.len() <= Factors::MAX)
}

/// The target and the source of a `MERGE`, as an inner join.
pub fn read_merged(text: &Text, merge: Merge, source: Span) -> Option<Vec<Factor>> {
    let target = factor(text, merge.target.until(merge.target.start), merge.target)?;
    let source = factor(text, Span::new(merge.target.end, source.start), Span::new(source.start, merge.condition.end))?;
    Some(vec![target, source])
}

/// Joins in parentheses, unless they have an alias, more parentheses, or a join that hides or merges columns.
fn joins_in_parentheses(text: &Text, span: Span) -> Option<Vec<Factor>> {
    let is_flat = |inside: &Span| {
        text.top(*inside).all(|token| {
            text.at(token) != "("
                || text.opens_query(token)
                || token > inside.start && !text.is(token - 1, "join") && text.before(token) != ","
        })
    };
    let inside = text.inside(span.start).filter(|inside| inside.end + 1 == span.end && !inside.is_empty());
    let is_plain = |factor: &Factor| {
        !factor.kind.is_existence_join()
            && !matches!(factor.constraint, Constraint::Using(_))
            && !matches!(factor.source, Source::LateralView(_))
            && factor.alias.is_some()
    };
    read(text, inside.filter(is_flat)?).filter(|factors| factors.iter().all(is_plain))
}

/// Files that are read by their path are called after their table's folder.
fn table_title(written: &str) -> String {
    let name = written.replace('`', "");
    name.rsplit('/').find(|part| !part.is_empty() && !part.contains(['=', '*'])).unwrap_or(&name).into()
}

fn factor(text: &Text, link: Span, whole: Span) -> Option<Factor> {
    let says = |word: &str| link.tokens().any(|token| text.is(token, word));
    let kinds = [
        ("semi", Kind::Semi),
        ("anti", Kind::Anti),
        ("left", Kind::Left),
        ("right", Kind::Right),
        ("full", Kind::Full),
    ];
    let kind = kinds.into_iter().find(|(word, _)| says(word)).map_or(Kind::Inner, |(_, kind)| kind);
    let keyword = text.top(whole).find(|&token| text.is_any(token, &["on", "using"]));
    let constraint = match keyword {
        Some(on) if text.is(on, "on") => Constraint::On(Some(whole.from(on + 1)).filter(|on| !on.is_empty())?),
        Some(using) => Constraint::Using(Some(text.inside(using + 1).filter(|list| list.end + 1 == whole.end)?)),
        None if says("natural") => Constraint::Using(None),
        None => Constraint::None,
    };
    let span = Some(whole.until(keyword.unwrap_or(whole.end))).filter(|span| !span.is_empty())?;

    let mut at = span.start;
    let mut alias = None;
    let source = if text.opens_query(at) {
        Source::Query(at)
    } else if text.at(at) == "(" {
        let inner = joins_in_parentheses(text, span)?;
        let title = itertools::join(inner.iter().map(|factor| &factor.title), " + ");
        let source = Source::Joins(inner);
        return Some(Factor { kind, link, span, alias, title, source, constraint, end: whole.end });
    } else if text.is(at, "values") {
        at = text.top(span).find(|&token| token > span.start && text.name(token).is_some()).unwrap_or(span.end) - 1;
        Source::Function
    } else {
        text.name(at).filter(|_| !text.is(at, "lateral"))?;
        while text.at(at + 1) == "." && text.name(at + 2).is_some() {
            at += 2;
        }
        if text.at(at + 1) == "(" {
            at += 1;
            Source::Function
        } else {
            // Files that are read by their path have no name to qualify by.
            alias = Some(at).filter(|&at| !text.at(at).contains('/'));
            Source::Table(text.folded(at).filter(|_| at == span.start))
        }
    };
    let table = matches!(source, Source::Table(_)).then(|| table_title(text.slice(span.until(at + 1))));
    at = text.past(at);
    loop {
        at += usize::from(text.is(at, "for"));
        if text.is_any(at, &["tablesample", "repeatable"]) {
            at = text.past(at + 1);
        } else if text.reads(at + 1, "as of") {
            at += 4;
        } else {
            break;
        }
    }
    if at < span.end {
        at += usize::from(text.is(at, "as"));
        text.name(at).filter(|_| !text.is_any(at, &["pivot", "unpivot"]))?;
        alias = Some(at);
        at = if text.at(at + 1) == "(" { text.past(at + 1) } else { at + 1 };
    }
    let title = table.or_else(|| text.name(alias?)).unwrap_or("a subquery".into());
    (at == span.end).then_some(Factor { kind, link, span, alias, title, source, constraint, end: whole.end })
}

fn lateral_view(text: &Text, span: Span) -> Option<Factor> {
    let alias = text.past(text.top(span).find(|&token| text.at(token) == "(")?);
    let names = span.from(alias + 1).tokens().filter(|&token| text.at(token) != "," && !text.is(token, "as"));
    let columns: Vec<String> = names.map(|token| text.name(token)).collect::<Option<_>>()?;
    // If the view lists no column names, they are the generator's own, which are not known here.
    (!columns.is_empty() && !text.is(alias, "as")).then_some(Factor {
        kind: Kind::Inner,
        link: span.until(span.start),
        span,
        alias: Some(alias),
        title: text.name(alias)?,
        source: Source::LateralView(columns),
        constraint: Constraint::None,
        end: span.end,
    })
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_path_is_called_after_its_table() {
        let titles = ["`shop`.orders", "parquet.`s3://lake/orders/day=1/*`"].map(super::table_title);
        assert_eq!(titles, ["shop.orders", "orders"]);
    }
}
