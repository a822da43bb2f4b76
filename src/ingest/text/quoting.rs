//! The ways in which a field can be quoted, and what a pass over a file saw of them.

use std::{cell::RefCell, rc::Rc};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Quoting {
    /// Quotes are text, as in Hive and most TSV.
    None,
    /// A quote in quotes is written twice.
    Doubled,
    /// Spark puts a backslash before a quote or a backslash in quotes.
    Backslash,
    /// As `Backslash`, but whatever Spark would not have written is an error.
    BackslashOnTrial,
}

impl Quoting {
    pub fn escape(self) -> Option<u8> {
        matches!(self, Self::Backslash | Self::BackslashOnTrial).then_some(b'\\')
    }
}

/// What may call for another reading, or for a warning. Each place is the first.
#[derive(Default)]
pub struct Seen {
    pub has_quotes: bool,
    pub has_backslashes: bool,
    pub has_doubled_quotes: bool,
    pub escape_at: Option<String>,
    /// A quoted field over lines that would each make a row.
    pub joined_rows_at: Option<String>,
    /// A value after what was taken for the delimiter that ends each line.
    pub uses_last_field: bool,
}

pub type Signs = Rc<RefCell<Seen>>;

/// What was inside one field's quotes.
#[derive(Default)]
pub struct Quoted {
    /// With the quotes.
    pub length: usize,
    pub has_escape: bool,
    pub has_doubled_quote: bool,
    pub has_bare_backslash: bool,
}

/// Appends the text of the field that opens `raw`. `None` if its quote does not close.
pub fn unquote(raw: &[u8], quoting: Quoting, text: &mut Vec<u8>) -> Option<Quoted> {
    let mut field = Quoted { length: 1, ..Quoted::default() };
    loop {
        let rest = &raw[field.length..];
        let at = memchr::memchr2(b'"', quoting.escape().unwrap_or(b'"'), rest)?;
        text.extend_from_slice(&rest[..at]);
        field.length += at + 2;
        match (rest[at], *rest.get(at + 1)?) {
            (b'"', b'"') => field.has_doubled_quote = true,
            (b'"', _) => return Some(Quoted { length: field.length - 1, ..field }),
            (_, b'"' | b'\\') => field.has_escape = true,
            _ => {
                field.has_bare_backslash = true;
                text.push(b'\\');
            }
        }
        text.push(rest[at + 1]);
    }
}
