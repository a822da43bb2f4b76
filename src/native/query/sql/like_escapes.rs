//! DataFusion accepts any `ESCAPE` character in a `LIKE`, but fails on all except the backslash once it has rows.

use datafusion::{
    common::ScalarValue,
    logical_expr::{Expr, Like},
};

/// Writes a constant pattern with backslashes. One that ends in its escape character is left to fail.
pub fn use_backslash(test: &mut Like) {
    let Some(escape) = test.escape_char.filter(|&own| own != '\\') else { return };
    let Expr::Literal(ScalarValue::Utf8(Some(pattern)), _) = &mut *test.pattern else { return };
    let (mut written, mut characters) = (String::new(), pattern.chars());
    while let Some(character) = characters.next() {
        let is_escaped = character == escape;
        let Some(character) = (if is_escaped { characters.next() } else { Some(character) }) else { return };
        if character == '\\' || is_escaped && matches!(character, '%' | '_') {
            written.push('\\');
        }
        written.push(character);
    }
    (*pattern, test.escape_char) = (written, None);
}
