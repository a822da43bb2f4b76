//! Just enough of Thrift's compact protocol to look into a Parquet footer and its page headers.
//!
//! The `parquet` crate keeps its own decoder private, and by the time that it hands either over it
//! has recursed or allocated as much as the file told it to.

use std::io::{self, Read};

const MAX_DEPTH: usize = 64;

pub fn malformed(what: &str) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, what)
}

pub fn byte(input: &mut impl Read) -> io::Result<u8> {
    let mut byte = [0];
    input.read_exact(&mut byte)?;
    Ok(byte[0])
}

pub fn varint(input: &mut impl Read) -> io::Result<u64> {
    let mut number = 0;
    for shift in (0..u64::BITS).step_by(7) {
        let byte = byte(input)?;
        number |= u64::from(byte & 0x7f) << shift;
        if byte < 0x80 {
            return Ok(number);
        }
    }
    Err(malformed("a number has no end"))
}

pub fn zigzag(input: &mut impl Read) -> io::Result<i64> {
    varint(input).map(|bits| (bits >> 1) as i64 ^ -((bits & 1) as i64))
}

/// What a struct holds, in order.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Event {
    /// An integer, or a boolean as 0 or 1.
    Number(i64),
    StructEnd,
}

/// Reads one struct, and tells `visit` of each event with the ids of the fields that lead to it.
pub fn walk(input: &mut impl Read, visit: &mut impl FnMut(&[i64], Event)) -> io::Result<()> {
    value(input, STRUCT, &mut Vec::new(), 0, visit)
}

const TRUE: u8 = 1;
const FALSE: u8 = 2;
const BYTE: u8 = 3;
const I16: u8 = 4;
const I64: u8 = 6;
const DOUBLE: u8 = 7;
const BINARY: u8 = 8;
const LIST: u8 = 9;
const SET: u8 = 10;
const STRUCT: u8 = 12;

fn skip(input: &mut impl Read, bytes: u64) -> io::Result<()> {
    let skipped = io::copy(&mut input.take(bytes), &mut io::sink())?;
    if skipped == bytes { Ok(()) } else { Err(io::ErrorKind::UnexpectedEof.into()) }
}

fn value(
    input: &mut impl Read,
    kind: u8,
    path: &mut Vec<i64>,
    depth: usize,
    visit: &mut impl FnMut(&[i64], Event),
) -> io::Result<()> {
    match kind {
        _ if depth > MAX_DEPTH => return Err(malformed("its metadata nests too deep")),
        TRUE | FALSE => visit(path, Event::Number((kind == TRUE).into())),
        BYTE => skip(input, 1)?,
        I16..=I64 => visit(path, Event::Number(zigzag(input)?)),
        DOUBLE => skip(input, 8)?,
        BINARY => varint(input).and_then(|length| skip(input, length))?,
        LIST | SET => {
            let header = byte(input)?;
            let length = if header >> 4 == 15 { varint(input)? } else { u64::from(header >> 4) };
            // In a list, a boolean takes a byte of its own.
            let item = if matches!(header & 15, TRUE | FALSE) { BYTE } else { header & 15 };
            (0..length).try_for_each(|_| value(input, item, path, depth + 1, visit))?;
        }
        STRUCT => {
            let mut id = 0_i64;
            while let header @ 1.. = byte(input)? {
                id = if header >> 4 == 0 { zigzag(input)? } else { id.wrapping_add((header >> 4).into()) };
                path.push(id);
                value(input, header & 15, path, depth + 1, visit)?;
                path.pop();
            }
            visit(path, Event::StructEnd);
        }
        _ => return Err(malformed("its metadata has a field of no known type")),
    }
    Ok(())
}
