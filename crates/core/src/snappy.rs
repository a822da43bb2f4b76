//! Snappy blocks, as Hadoop's files, ORC and Spark's event logs hold them.

use std::io;

/// Decodes one raw block. It fails rather than give more than `max_bytes`.
pub fn decode_block(stored: &[u8], max_bytes: usize) -> io::Result<Vec<u8>> {
    if snap::raw::decompress_len(stored)? > max_bytes {
        return Err(io::Error::new(io::ErrorKind::InvalidData, "a block does not decode"));
    }
    Ok(snap::raw::Decoder::new().decompress_vec(stored)?)
}
