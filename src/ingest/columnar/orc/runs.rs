//! Sums ORC's run-length encoded lengths, which the reader allocates by without a look.

use std::io::{self, Read};

use crate::ingest::columnar::{
    runs::take,
    thrift::{malformed, varint, zigzag},
};

#[derive(Default)]
pub struct Lengths {
    count: u64,
    pub longest: u64,
    pub total: u64,
}

fn bytes<const N: usize>(input: &mut &[u8]) -> io::Result<[u8; N]> {
    let mut bytes = [0; N];
    input.read_exact(&mut bytes).map(|()| bytes)
}

fn big_endian(input: &mut &[u8], length: u8) -> io::Result<u64> {
    Ok(take(input, length.into())?.iter().fold(0, |number, &byte| number << 8 | u64::from(byte)))
}

fn width(code: u8) -> u32 {
    let code = usize::from(code & 31);
    if code < 24 { code as u32 + 1 } else { [26, 28, 30, 32, 40, 48, 56, 64][code - 24] }
}

fn unpacked(input: &mut &[u8], count: u64, width: u32) -> io::Result<Vec<u64>> {
    let mut packed = take(input, (count * u64::from(width)).div_ceil(8))?.iter();
    let (mut bits, mut held) = (0_u128, 0);
    let value = |_| {
        while held < width {
            (bits, held) = (bits << 8 | u128::from(packed.next().copied().unwrap_or(0)), held + 8);
        }
        held -= width;
        (bits >> held) as u64 & u64::MAX >> (64 - width)
    };
    Ok((0..count).map(value).collect())
}

impl Lengths {
    /// Stops after the run that holds value number `most`.
    pub fn read(mut input: &[u8], is_version_2: bool, most: u64) -> io::Result<Self> {
        let mut lengths = Self::default();
        while !input.is_empty() && lengths.count < most {
            if is_version_2 { lengths.version_2(&mut input) } else { lengths.version_1(&mut input) }?;
        }
        Ok(lengths)
    }

    fn add(&mut self, length: u64, times: u64) {
        self.count += times;
        self.longest = self.longest.max(length);
        self.total = self.total.saturating_add(length.saturating_mul(times));
    }

    fn add_steps(&mut self, first: u64, step: i64, count: u64) {
        match step {
            0 => self.add(first, count),
            _ => (0..count as i64).for_each(|index| self.add(first.wrapping_add_signed(step.wrapping_mul(index)), 1)),
        }
    }

    fn version_1(&mut self, input: &mut &[u8]) -> io::Result<()> {
        let [header] = bytes(input)?;
        if header >= 128 {
            return (0..256 - u32::from(header)).try_for_each(|_| varint(input).map(|length| self.add(length, 1)));
        }
        let step = i8::from_be_bytes(bytes(input)?);
        varint(input).map(|first| self.add_steps(first, step.into(), u64::from(header) + 3))
    }

    fn version_2(&mut self, input: &mut &[u8]) -> io::Result<()> {
        let [header] = bytes(input)?;
        if header >> 6 == 0 {
            return big_endian(input, (header >> 3) + 1).map(|length| self.add(length, u64::from(header & 7) + 3));
        }
        let (bits, count) = (width(header >> 1), (u64::from(header & 1) << 8 | big_endian(input, 1)?) + 1);
        match header >> 6 {
            1 => unpacked(input, count, bits)?.into_iter().for_each(|length| self.add(length, 1)),
            2 => patched(input, count, bits)?.into_iter().for_each(|length| self.add(length, 1)),
            _ => {
                let (first, step) = (varint(input)?, zigzag(input)?);
                let has_one_step = header & 0x3e == 0;
                self.add_steps(first, step, if has_one_step { count } else { 2 });
                let mut length = first.wrapping_add_signed(step);
                for delta in unpacked(input, if has_one_step { 0 } else { count.saturating_sub(2) }, bits)? {
                    length = if step < 0 { length.wrapping_sub(delta) } else { length.wrapping_add(delta) };
                    self.add(length, 1);
                }
            }
        }
        Ok(())
    }
}

/// Narrow values over a base, and a list of the high bits that a few of them have.
fn patched(input: &mut &[u8], count: u64, bits: u32) -> io::Result<Vec<u64>> {
    let [third, fourth] = bytes(input)?;
    let (base_bytes, patch_bits, gap_bits) = ((third >> 5) + 1, width(third), u32::from(fourth >> 5) + 1);
    let base = big_endian(input, base_bytes)?;
    let entry_bits = (0..32).map(width).find(|&own| own >= patch_bits + gap_bits);
    let is_negative = base >> (base_bytes * 8 - 1) == 1;
    let entry_bits =
        entry_bits.filter(|_| !is_negative && bits < 64).ok_or_else(|| malformed("a length is out of range"))?;
    let (mut values, mut place) = (unpacked(input, count, bits)?, 0);
    for entry in unpacked(input, (fourth & 31).into(), entry_bits)? {
        place += (entry >> patch_bits) as usize;
        *values.get_mut(place).ok_or_else(|| malformed("a patch lies outside its run"))? |=
            (entry & ((1 << patch_bits) - 1)) << bits;
    }
    Ok(values.into_iter().map(|value| value.saturating_add(base)).collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The runs are the examples in ORC's specification.
    #[test]
    fn every_kind_of_run_is_summed() {
        let patched = [
            0x8e, 0x13, 0x2b, 0x21, 0x07, 0xd0, 0x1e, 0x00, 0x14, 0x70, 0x28, 0x32, 0x3c, 0x46, 0x50, 0x5a, 0x64, 0x6e,
            0x78, 0x82, 0x8c, 0x96, 0xa0, 0xaa, 0xb4, 0xbe, 0xfc, 0xe8,
        ];
        for (run, is_version_2, expected) in [
            (&[0x61, 0xff, 0x64][..], false, (100, 100, 5050)),
            (&[0xfb, 2, 3, 6, 7, 11], false, (5, 11, 29)),
            (&[0x0a, 0x27, 0x10], true, (5, 10_000, 50_000)),
            (&[0x5e, 0x03, 0x5c, 0xa1, 0xab, 0x1e, 0xde, 0xad, 0xbe, 0xef], true, (4, 57_005, 173_403)),
            (&patched, true, (20, 1_000_000, 1_039_890)),
            (&[0xc6, 0x09, 0x02, 0x02, 0x22, 0x42, 0x42, 0x46], true, (10, 29, 129)),
        ] {
            let lengths = Lengths::read(run, is_version_2, u64::MAX).unwrap();
            assert_eq!((lengths.count, lengths.longest, lengths.total), expected);
        }
    }
}
