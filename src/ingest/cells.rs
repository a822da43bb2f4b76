//! Untyped cells: what the readers of text give, and what types are found for.

use unskew_core::error::Result;

use super::Part;

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum CellKind {
    #[default]
    Null,
    Bare,
    /// In CSV. It may still be a number, as some programs quote everything.
    Quoted,
    /// A JSON string, which is never a number.
    Text,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Cell {
    pub start: u32,
    pub end: u32,
    pub kind: CellKind,
}

/// Some thousand rows of one part.
pub struct Chunk<'a> {
    pub part: &'a Part,
    pub text: String,
    pub columns: Vec<Vec<Cell>>,
    /// The line on which each row starts.
    pub lines: Vec<u64>,
}

impl Chunk<'_> {
    pub fn width(&self) -> usize {
        self.columns.len()
    }

    /// A column that first appears in a later chunk is null here.
    pub fn column(&self, index: usize) -> impl Iterator<Item = (&str, CellKind)> {
        let cells = self.columns.get(index).map_or(&[][..], Vec::as_slice);
        let own = cells.iter().map(|cell| (&self.text[cell.start as usize..cell.end as usize], cell.kind));
        own.chain(std::iter::repeat_n(("", CellKind::Null), self.lines.len() - cells.len()))
    }
}

/// One pass over an upload's rows.
pub trait Rows<'a> {
    fn next_chunk(&mut self) -> Result<Option<Chunk<'a>>>;
    /// As written in the file. In JSON they grow as rows are read.
    fn names(&self) -> &[String];
    /// Complete once all rows are read.
    fn warnings(&self) -> Vec<String>;
}
