//! The CTEs and temporary views that a select can see.

use std::sync::Arc;

use super::tokens::Span;

pub struct Cte {
    pub name: String,
    /// From its name to its closing bracket. A temporary view has none, as the session knows it.
    pub span: Option<Span>,
    pub body: Span,
    /// The number of `WITH`s that enclose it, its own included.
    pub level: usize,
    earlier: Scope,
}

/// Selects share the CTEs that came before theirs, so thousands of CTEs take room in proportion.
#[derive(Clone, Default)]
pub struct Scope(Option<Arc<Cte>>);

impl Scope {
    pub fn add(&mut self, name: String, span: Option<Span>, body: Span, level: usize) {
        let earlier = std::mem::take(self);
        self.0 = Some(Arc::new(Cte { name, span, body, level, earlier }));
    }

    /// The one that was defined last comes first.
    pub fn ctes(&self) -> impl Iterator<Item = &Cte> {
        std::iter::successors(self.0.as_deref(), |cte| cte.earlier.0.as_deref())
    }

    pub fn find(&self, name: &str) -> Option<&Cte> {
        self.ctes().find(|cte| cte.name == name)
    }
}

impl Drop for Scope {
    /// In a loop, because dropping thousands by recursion could overflow the stack.
    fn drop(&mut self) {
        let mut next = self.0.take();
        while let Some(mut cte) = next.and_then(Arc::into_inner) {
            next = cte.earlier.0.take();
        }
    }
}
