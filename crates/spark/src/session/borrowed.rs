//! A session that belongs to the user, such as a notebook's. Whatever a script changes in it is put back.
//!
//! A new session would not do, since it lacks the user's temporary views and functions.

use std::{
    hash::{BuildHasher, RandomState},
    sync::{Mutex, MutexGuard, PoisonError},
};

use async_trait::async_trait;
use unskew_core::error::Result;

use super::{Row, SqlSession};
use crate::{
    conf,
    declined::catch_declined,
    text::{Setup, SetupKind, Span, Text, View},
    types::{Column, quoted},
};

/// How to take back one change.
enum Undo {
    /// The setting's value before, or `None` if it had only its default.
    Setting(String, Option<String>),
    Statement(String),
    /// Removes a view that the script has defined, by its name as written.
    DropView(String),
}

pub struct BorrowedSession<'a> {
    inner: &'a dyn SqlSession,
    /// Oldest first. Each is recorded before its change is made, so a change that fails halfway is undone too.
    undo_log: Mutex<Vec<Undo>>,
}

/// For a view or variable that lives only until the session is restored.
fn scratch_name() -> String {
    format!("_unskew_{:016x}", RandomState::new().hash_one(()))
}

impl<'a> BorrowedSession<'a> {
    pub fn new(inner: &'a dyn SqlSession) -> Self {
        Self { inner, undo_log: Mutex::default() }
    }

    fn undo_log(&self) -> MutexGuard<'_, Vec<Undo>> {
        self.undo_log.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Undoes all changes, newest first. Spark refuses to undo a change that it never made, and that is no error.
    pub async fn restore(self) -> Result<()> {
        let undo_log = std::mem::take(&mut *self.undo_log());
        for undo in undo_log.into_iter().rev() {
            let outcome = match undo {
                Undo::Setting(name, value) => self.inner.set(&name, value.as_deref()).await,
                Undo::Statement(sql) => self.inner.rows(&sql).await.map(drop),
                Undo::DropView(name) => self.drop_view(&name).await,
            };
            catch_declined(outcome).map(drop)?;
        }
        Ok(())
    }

    async fn save_setting(&self, name: &str) -> Result<()> {
        if self.undo_log().iter().any(|undo| matches!(undo, Undo::Setting(saved, _) if saved == name)) {
            return Ok(());
        }
        // Only this listing tells a value that was set from a default. It hides secrets, so the value is asked for apart.
        let is_set = self.inner.rows("SET").await?.iter().any(|row| row.text(0) == name);
        let value = if is_set { self.inner.setting(name).await? } else { None };
        self.undo_log().push(Undo::Setting(name.into(), value));
        Ok(())
    }

    async fn save_variable(&self, name: &str) -> Result<()> {
        let copy = scratch_name();
        self.undo_log().push(Undo::Statement(format!("DROP TEMPORARY VARIABLE IF EXISTS {copy}")));
        // If there is no such variable, the script's own statement fails next, with the better message.
        if catch_declined(self.inner.rows(&format!("DECLARE {copy} = {name}")).await)?.is_ok() {
            self.undo_log().push(Undo::Statement(format!("SET VARIABLE {name} = {copy}")));
        }
        Ok(())
    }

    async fn save_namespace(&self) -> Result<()> {
        for row in self.inner.rows("SELECT current_catalog(), current_database()").await? {
            // Spark has quoted the parts of the namespace already. A catalog's default namespace may be empty.
            let catalog = quoted(row.text(0));
            self.undo_log().push(Undo::Statement(match row.text(1) {
                "" => format!("SET CATALOG {catalog}"),
                namespace => format!("USE {catalog}.{namespace}"),
            }));
        }
        Ok(())
    }

    async fn has_temporary_view(&self, name: &str) -> Result<bool> {
        // `ALTER VIEW` would also rename a stored view, so the name has to be found among the temporary ones first.
        let is_case_sensitive =
            self.inner.setting(conf::CASE_SENSITIVE).await?.is_some_and(|value| value.eq_ignore_ascii_case("true"));
        let name = Text::new(name.into()).name(0).unwrap_or_default();
        let is_same =
            |listed: &str| listed == name || !is_case_sensitive && listed.to_lowercase() == name.to_lowercase();
        let pattern = name.replace(|letter: char| !letter.is_ascii_alphanumeric() && letter != '_', "*");
        let views = self.inner.rows(&format!("SHOW TABLES LIKE '{pattern}'")).await;
        let is_temporary = |row: &Row| row.0.get(2).is_some_and(|flag| flag == true);
        Ok(views?.iter().any(|row| is_temporary(row) && is_same(row.text(1))))
    }

    /// Spark 4 uncaches whatever was made from a view of the dropped one's name, so the view is renamed first.
    async fn drop_view(&self, name: &str) -> Result<()> {
        if self.has_temporary_view(name).await? {
            let retired = scratch_name();
            self.inner.rows(&format!("ALTER VIEW {name} RENAME TO {retired}")).await?;
            self.inner.rows(&format!("DROP VIEW {retired}")).await?;
        }
        Ok(())
    }

    /// Frees a view's name. The user's view of that name is renamed, which keeps its definition and its cache.
    async fn make_room_for_view(&self, name: &str) -> Result<()> {
        if self.undo_log().iter().any(|undo| matches!(undo, Undo::DropView(defined) if defined == name)) {
            return self.drop_view(name).await;
        }
        if self.has_temporary_view(name).await? {
            let hidden = scratch_name();
            self.undo_log().push(Undo::Statement(format!("ALTER VIEW {hidden} RENAME TO {name}")));
            self.inner.rows(&format!("ALTER VIEW {name} RENAME TO {hidden}")).await?;
        }
        self.undo_log().push(Undo::DropView(name.into()));
        Ok(())
    }
}

/// Dropping a view also uncaches any DataFrame that has the same plan. The added filter makes its plan unlike any.
fn with_unique_plan(text: &Text, view: &View) -> String {
    let Some(query) = view.query else { return text.source.clone() };
    let head = &text.source[..text.gap(query.start).end];
    format!("{head}SELECT * FROM ({}) WHERE 'unskew' IS NOT NULL", text.slice(query))
}

#[async_trait]
impl SqlSession for BorrowedSession<'_> {
    async fn rows(&self, sql: &str) -> Result<Vec<Row>> {
        let text = Text::new(sql.into());
        match Setup::read(&text, Span::new(0, text.tokens.len())).map(|setup| setup.kind) {
            Some(SetupKind::Setting(name)) => {
                for changed in conf::changed_by_set(&name) {
                    self.save_setting(changed).await?;
                }
            }
            Some(SetupKind::Variables(names)) => {
                for name in names {
                    self.save_variable(&name).await?;
                }
            }
            Some(SetupKind::Namespace) => self.save_namespace().await?,
            Some(SetupKind::View(view)) => {
                self.make_room_for_view(text.at(view.definition.start + 1)).await?;
                return self.inner.rows(&with_unique_plan(&text, &view)).await;
            }
            None => {}
        }
        self.inner.rows(sql).await
    }

    async fn columns(&self, query: &str) -> Result<Vec<Column>> {
        self.inner.columns(query).await
    }

    async fn take_slowest_tasks_ms(&self) -> Option<f64> {
        self.inner.take_slowest_tasks_ms().await
    }

    async fn explain(&self, query: &str) -> Result<String> {
        self.inner.explain(query).await
    }

    async fn setting(&self, name: &str) -> Result<Option<String>> {
        self.inner.setting(name).await
    }

    async fn set(&self, name: &str, value: Option<&str>) -> Result<()> {
        self.save_setting(name).await?;
        self.inner.set(name, value).await
    }
}
