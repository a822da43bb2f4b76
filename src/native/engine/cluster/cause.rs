//! Ballista reports a task's failure as Rust's debug text. This finds the message in it.

/// The innermost message, or else the innermost variant in words.
pub fn in_words(failure: &str) -> String {
    let Some((_, nested)) = failure.split_once("DataFusionError(") else { return failure.into() };
    if let Some(message) = quoted_texts(nested).into_iter().rfind(|text| !text.is_empty()) {
        return in_words(&message);
    }
    let variants = nested.split(|letter: char| !letter.is_alphanumeric());
    let variant = variants.rev().find(|word| word.starts_with(char::is_uppercase) && !["Some", "None"].contains(word));
    let mut words = String::new();
    for letter in variant.unwrap_or(nested).chars() {
        if letter.is_uppercase() && !words.is_empty() {
            words.push(' ');
            words.extend(letter.to_lowercase());
        } else {
            words.push(letter);
        }
    }
    words
}

fn quoted_texts(debug: &str) -> Vec<String> {
    let (mut texts, mut open, mut letters) = (Vec::new(), None::<String>, debug.chars());
    while let Some(letter) = letters.next() {
        match (letter, &mut open) {
            ('"', None) => open = Some(String::new()),
            ('"', Some(_)) => texts.extend(open.take()),
            ('\\', Some(text)) => text.extend(letters.next().map(|escaped| if escaped == 'n' { ' ' } else { escaped })),
            (_, Some(text)) => text.push(letter),
            (_, None) => {}
        }
    }
    texts
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_cause_is_left() {
        for (failure, cause) in [
            (r#"Task failed: DataFusionError(Shared(ArrowError(DivideByZero, Some(""))))"#, "Divide by zero"),
            (r#"Task failed: DataFusionError(ArrowError(CastError("no \"x\" here"), None))"#, r#"no "x" here"#),
            ("the scheduler refused the plan", "the scheduler refused the plan"),
        ] {
            assert_eq!(in_words(failure), cause);
        }
    }
}
