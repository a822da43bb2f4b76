//! Takes the dates, numbers and ids out of a name, which leaves what all runs of a recurring job share.

use itertools::Itertools;
use twox_hash::XxHash32;

const MONTHS: [&str; 12] = [
    "january",
    "february",
    "march",
    "april",
    "may",
    "june",
    "july",
    "august",
    "september",
    "october",
    "november",
    "december",
];
const WEEKDAYS: [&str; 7] = ["monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday"];
const UUID_GROUPS: [usize; 5] = [8, 4, 4, 4, 12];

/// A run of letters and digits, with the punctuation before it.
struct Word {
    separator: String,
    text: String,
}

fn words(name: &str) -> Vec<Word> {
    let mut words = Vec::new();
    let mut separator = String::new();
    for (is_word, letters) in &name.chars().chunk_by(|letter| letter.is_alphanumeric()) {
        match is_word {
            true => words.push(Word { separator: std::mem::take(&mut separator), text: letters.collect() }),
            false => separator = letters.collect(),
        }
    }
    words
}

fn is_hex(word: &str) -> bool {
    word.chars().all(|letter| letter.is_ascii_hexdigit())
}

/// `2024`, `01T04` and `00Z` as in a timestamp, `9f86d081`, or `x7k2p` as Kubernetes appends it.
fn is_number_or_id(word: &str) -> bool {
    let is_digit = word.chars().map(|letter| letter.is_ascii_digit()).collect_vec();
    let changes = is_digit.iter().dedup().count() - 1;
    let is_time = word.chars().all(|letter| letter.is_ascii_digit() || "TZ".contains(letter));
    is_digit.contains(&true) && (is_time || word.len() >= 6 && is_hex(word) || word.len() >= 5 && changes >= 3)
}

fn is_one_of(word: &str, names: &[&str]) -> bool {
    let word = word.to_lowercase();
    names.iter().any(|name| word == *name || word == name[..3])
}

/// The words that stay the same from run to run.
fn lasting_words(name: &str) -> Vec<Word> {
    let words = words(name);
    let mut varies = words.iter().map(|word| is_number_or_id(&word.text)).collect_vec();
    for (start, group) in words.windows(UUID_GROUPS.len()).enumerate() {
        if group.iter().zip(UUID_GROUPS).all(|(word, length)| word.text.len() == length && is_hex(&word.text)) {
            varies[start..start + UUID_GROUPS.len()].fill(true);
        }
    }
    // A month counts only beside a number, and a weekday only before a date, so that `sun-sensors` keeps its name.
    for names in [&MONTHS[..], &WEEKDAYS] {
        for (position, word) in words.iter().enumerate().filter(|(_, word)| is_one_of(&word.text, names)) {
            let is_after_number = position > 0 && varies[position - 1];
            let is_before_number = varies.get(position + 1) == Some(&true);
            let has_date =
                names == MONTHS || words.get(position + 1).is_some_and(|next| is_one_of(&next.text, &MONTHS));
            varies[position] = is_after_number && word.separator.len() == 1 || is_before_number && has_date;
        }
    }
    words.into_iter().zip(varies).filter(|(_, varies)| !varies).map(|(word, _)| word).collect()
}

/// It is equal for names that differ only in dates, numbers and ids.
pub fn without_variable_parts(name: &str) -> String {
    lasting_words(name).iter().map(|word| word.text.replace(|letter: char| letter.is_ascii_digit(), "")).join(" ")
}

/// `nightly-revenue` for `nightly-revenue-2024-03-01`. Short numbers within words stay, as in `s3-export`.
pub fn for_display(name: &str) -> String {
    let without_long_numbers = |word: &str| {
        let runs = word.chars().chunk_by(char::is_ascii_digit);
        let runs = runs.into_iter().map(|(is_number, letters)| (is_number, letters.collect::<String>()));
        runs.filter(|(is_number, run)| !is_number || run.len() < 3).map(|(_, run)| run).join("")
    };
    let all = words(name);
    let words = lasting_words(name);
    // Where only its end varies, the name is cut there and keeps its punctuation.
    if words.iter().zip(&all).all(|(lasting, word)| lasting.text == word.text) {
        let Some(first_varying) = all.get(words.len()) else { return without_long_numbers(name.trim()) };
        let closing = first_varying.separator.trim_end_matches(|letter| !")]}>".contains(letter));
        let start = words.iter().map(|word| format!("{}{}", word.separator, word.text)).join("");
        let is_balanced = |[open, close]: [char; 2]| {
            start.matches(open).count() <= format!("{start}{closing}").matches(close).count()
        };
        if [['(', ')'], ['[', ']']].into_iter().all(is_balanced) {
            return without_long_numbers(format!("{start}{closing}").trim());
        }
    }
    let written = words.iter().enumerate().map(|(position, word)| {
        let separator = word.separator.replace(['(', ')', '[', ']', '{', '}'], "");
        let separator = if position == 0 {
            ""
        } else if separator.is_empty() {
            " "
        } else {
            &separator
        };
        format!("{separator}{}", without_long_numbers(&word.text))
    });
    written.collect()
}

/// Sixteen hexadecimal digits that are the same in every release.
pub fn hash(text: &str) -> String {
    format!("{:08x}{:08x}", XxHash32::oneshot(0, text.as_bytes()), XxHash32::oneshot(1, text.as_bytes()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn runs_of_one_job_share_a_name() {
        for (first, second, shown) in [
            ("nightly-revenue-2024-03-01", "nightly-revenue-2024-12-31", "nightly-revenue"),
            ("revenue_20240301", "revenue", "revenue"),
            ("revenue20240301", "revenue20240302", "revenue"),
            ("etl scheduled__2024-03-01T04:00:00Z", "etl scheduled__2024-03-02T04:00:00+00:00", "etl scheduled"),
            ("load-550e8400-e29b-abcd-a716-446655440000-eu", "load-deadbeef-0001-41d4-beef-00000000000a-eu", "load-eu"),
            ("report [Fri Mar 01 2024]", "report [Sat Nov 30 2024]", "report"),
            ("s3-export (run 9f86d081)", "s3-export (run 17)", "s3-export run"),
            ("load (eu) - 2024", "load (eu) - 2025", "load (eu)"),
            ("sessions-x7k2p", "sessions-9b4zq", "sessions"),
        ] {
            assert_eq!(without_variable_parts(first), without_variable_parts(second), "{first}");
            assert_eq!(for_display(first), shown);
        }
    }

    #[test]
    fn other_words_keep_jobs_apart() {
        for (first, second) in [
            ("revenue-eu-2024", "revenue-us-2024"),
            ("sun-sensors-1", "sensors-1"),
            ("feed-7", "face-7"),
            ("may-campaign", "june-campaign"),
            ("売上 2024", "在庫 2024"),
        ] {
            assert_ne!(without_variable_parts(first), without_variable_parts(second), "{first}");
        }
    }
}
