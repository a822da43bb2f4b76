//! Numbers the integers of a set that is too sparse for an array, such as the ids that a filter has left.
//!
//! One bit for each integer in the set's span tells whether it is there. That is a sixteenth of an array's size, and
//! unlike a hash table it is read in order where the other side is sorted by the key.

/// For 32 integers in a row.
#[derive(Clone, Copy, Default)]
struct Word {
    present: u32,
    /// How many smaller ones the set has.
    before: u32,
}

pub struct Ranks {
    least: i64,
    /// The last is empty, and stands for all integers outside the span.
    words: Vec<Word>,
    pub count: usize,
}

impl Ranks {
    /// All `values` lie between `least` and `least + span`.
    pub fn of(values: impl Iterator<Item = i64>, least: i64, span: u64) -> Self {
        let mut words = vec![Word::default(); span as usize / 32 + 2];
        for offset in values.map(|value| value.abs_diff(least) as usize) {
            words[offset / 32].present |= 1 << (offset % 32);
        }
        let mut count = 0;
        for word in &mut words {
            word.before = count;
            count += word.present.count_ones();
        }
        Self { least, words, count: count as usize }
    }

    /// The number of smaller integers in the set, or [`Self::count`] if `value` is not in it.
    #[inline]
    pub fn of_value(&self, value: i64) -> usize {
        let offset = value.wrapping_sub(self.least) as usize;
        let (word, bit) = (self.words[(offset / 32).min(self.words.len() - 1)], 1 << (offset % 32));
        let rank = word.before + (word.present & (bit - 1)).count_ones();
        std::hint::select_unpredictable(word.present & bit != 0, rank as usize, self.count)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_numbers_its_integers_in_order_and_no_others_up_to_the_ends_of_the_integers() {
        let offsets = [0, 31, 32, 33, 500, 1023];
        for least in [i64::MIN, -40, i64::MAX - 1023] {
            let ranks = Ranks::of(offsets.iter().chain(&offsets).map(|offset| least + offset), least, 1023);
            for offset in (-100..1200).chain([i64::MAX, i64::MIN]) {
                let expected = offsets.iter().position(|&own| own == offset).unwrap_or(offsets.len());
                assert_eq!(ranks.of_value(least.wrapping_add(offset)), expected, "{least} {offset}");
            }
        }
    }
}
