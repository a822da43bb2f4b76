//! Cuts a stream into lines, without ever holding one that is over the limit.

use std::io::{self, BufRead};

pub enum Line<'a> {
    Whole(&'a [u8]),
    /// The stream ends before the line does.
    Last(&'a [u8]),
    TooLong,
}

/// Calls `take` for each line, up to any fault in the stream. `spend` is told of all bytes, including those of lines
/// that are too long.
pub fn each(
    stream: &mut dyn BufRead,
    most_bytes: usize,
    spend: impl Fn(usize) -> io::Result<()>,
    mut take: impl FnMut(Line) -> io::Result<()>,
) -> io::Result<()> {
    let mut held = Vec::new();
    let mut is_too_long = false;
    loop {
        let buffer = stream.fill_buf()?;
        if buffer.is_empty() {
            return take(if is_too_long { Line::TooLong } else { Line::Last(&held) });
        }
        let end = memchr::memchr(b'\n', buffer);
        let (piece, used) = end.map_or((buffer, buffer.len()), |end| (&buffer[..end], end + 1));
        spend(used)?;
        is_too_long |= held.len() + piece.len() > most_bytes;
        let is_whole = end.is_some() && held.is_empty();
        if !is_too_long && !is_whole {
            held.extend_from_slice(piece);
        }
        if end.is_some() {
            take(if is_too_long { Line::TooLong } else { Line::Whole(if is_whole { piece } else { &held }) })?;
            held.clear();
            is_too_long = false;
        }
        stream.consume(used);
    }
}
