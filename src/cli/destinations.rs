//! `destinations`.

use super::output::{self, Format, line};
use super::session::{self, Routes};
use crate::config::source::Source;
use crate::ops::destinations::Row;
use crate::text::some_of;

pub async fn run(format: &Format, source: Source) -> anyhow::Result<()> {
    let rows = session::open(source, Routes::Helpful).await?.destinations.list().await?;
    if format.json {
        return Ok(rows.iter().try_for_each(output::json)?);
    }
    if rows.is_empty() {
        output::note("no process has delivered to any destination yet");
        return Ok(());
    }
    let width = |text: fn(&Row) -> &str| rows.iter().map(|row| text(row).chars().count()).fold(7, usize::max);
    let names = width(|row| &row.name);
    let subjects = width(|row| &row.subject);
    line(format!("{:names$}  {:subjects$}  {:8} {:>7}", "NAME", "SUBJECT", "STATE", "BACKLOG"))?;
    for row in &rows {
        let Row { name, subject, state, backlog, .. } = row;
        line(format!("{name:names$}  {subject:subjects$}  {state:8} {backlog:7}  {}", detail(row)).trim_end())?;
    }
    Ok(())
}

fn detail(row: &Row) -> String {
    let error = row.last_error.clone().unwrap_or_default();
    match (row.state, row.paused_since) {
        ("stale", _) => "no process reports on it".into(),
        ("off", _) => row.off.clone().unwrap_or_default(),
        ("conflict", _) => row.conflict.clone().unwrap_or_default(),
        ("paused", Some(since)) => format!("since {since}"),
        ("failing", _) if row.failing_accounts.is_empty() => error,
        ("failing", _) => format!("accounts: {}; last error: {error}", some_of(&row.failing_accounts, 5)),
        _ => String::new(),
    }
}
