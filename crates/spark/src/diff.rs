//! Unified diffs that `git apply` and `patch` take.

use std::path::Path;

use itertools::Itertools;
use similar::{DiffTag, TextDiff};

const CONTEXT_LINES: usize = 3;

/// It is empty if the texts are equal. `names` go into the header as they are.
pub fn unified(old: &str, new: &str, names: [&str; 2]) -> String {
    // The library would also end a line at a lone carriage return, and Git does not.
    let [old, new] = [old, new].map(|text| text.split_inclusive('\n').collect_vec());
    let diff = TextDiff::from_slices(&old, &new);
    let mut hunks = String::new();
    for hunk in diff.unified_diff().context_radius(CONTEXT_LINES).iter_hunks() {
        hunks += &format!("{}\n", hunk.header());
        for operation in hunk.ops() {
            let (tag, old_lines, new_lines) = operation.as_tag_tuple();
            if tag == DiffTag::Equal {
                push_lines(&mut hunks, ' ', &old[old_lines]);
            } else {
                push_lines(&mut hunks, '-', &old[old_lines]);
                push_lines(&mut hunks, '+', &new[new_lines]);
            }
        }
    }
    if hunks.is_empty() { hunks } else { format!("--- {}\n+++ {}\n{hunks}", names[0], names[1]) }
}

/// `path` is the file's path from the folder in which `git apply` is to run.
pub fn of_file(path: &Path, old: &str, new: &str) -> String {
    let parts = path.iter().map(|part| part.as_encoded_bytes()).collect_vec();
    let names = [b"a", b"b"].map(|side| header_name(&[&[&side[..]], &parts[..]].concat().join(&b'/')));
    unified(old, new, [&names[0], &names[1]])
}

fn push_lines(hunks: &mut String, sign: char, lines: &[&str]) {
    for line in lines {
        hunks.push(sign);
        hunks.push_str(line);
        if !line.ends_with('\n') {
            hunks.push_str("\n\\ No newline at end of file\n");
        }
    }
}

/// A file's name in a diff's header, quoted as Git quotes it.
fn header_name(name: &[u8]) -> String {
    let is_plain = |byte: &u8| byte.is_ascii_graphic() && !b"\"\\".contains(byte);
    let escaped =
        |byte: &u8| if is_plain(byte) || *byte == b' ' { char::from(*byte).into() } else { format!("\\{byte:03o}") };
    let text = name.iter().map(escaped).join("");
    if name.iter().all(is_plain) { text } else { format!("\"{text}\"") }
}
