//! Tells the text in a log that may hold credentials, and so is not kept.

/// Spark Connect's own descriptions, with `user_context`, hold the user's name.
const SIGNS: [&str; 12] = [
    "options",
    "tblproperties",
    "password",
    "secret",
    "credential",
    "encrypt",
    "decrypt",
    "user_context",
    "token=",
    "pwd=",
    "apikey",
    "api_key",
];

/// Removes the key and secret that can stand before a URL's host. It returns `None` if there are none.
pub fn without_login(url: &str) -> Option<String> {
    let (scheme, rest) = url.split_once("://")?;
    let (_, host) = rest.rsplit_once('@').filter(|(user, _)| user.contains(':'))?;
    Some(format!("{scheme}://{host}"))
}

pub fn is_private(text: &str) -> bool {
    let text = text.to_lowercase();
    SIGNS.iter().any(|sign| text.contains(sign)) || text.split_whitespace().any(|word| without_login(word).is_some())
}
