//! Why a value cannot be computed as Spark computes it.

#[derive(Debug)]
pub enum Fault {
    /// Spark fails on it too.
    Invalid(String),
    /// Names what only Spark can answer.
    Unsupported(String),
    /// Says what does not fit in memory.
    TooLarge(String),
}

impl<Text: Into<String>> From<Text> for Fault {
    fn from(cause: Text) -> Self {
        Self::Invalid(cause.into())
    }
}
