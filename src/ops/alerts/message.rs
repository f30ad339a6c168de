//! The words of an alert. They are plain text, of a length that does not grow with the number of problems.

use super::journal::News;
use crate::clock::Time;
use crate::ops::problems::{Problem, quoted};
use crate::text::{count, some_of};

/// Of one kind. The others are only named, up to [`MAX_NAMED`].
const MAX_DETAILED: usize = 3;
const MAX_NAMED: usize = 10;

pub struct Message {
    /// It holds no text of anyone else's, so it is safe as a header.
    pub subject: String,
    pub text: String,
}

impl Message {
    /// `namespace` tells deployments apart, and `console` is the console's URL.
    pub(super) fn of(news: &News<'_>, namespace: &str, console: Option<&str>) -> Self {
        let counts = [("new", news.begun.len()), ("lasting", news.lasting.len()), ("ended", news.ended.len())];
        let counts = counts.iter().filter(|(_, n)| *n > 0).map(|(word, n)| count(*n, &format!("{word} problem")));
        let mut parts = Vec::new();
        for (label, problems) in [("New", &news.begun), ("Still", &news.lasting)] {
            parts.extend(problems.chunk_by(|a, b| a.kind == b.kind).map(|alike| describe(label, alike, console)));
        }
        let mut ended: Vec<String> =
            news.ended.iter().take(MAX_NAMED).map(|(_, title)| format!("Ended: {title}.")).collect();
        if news.ended.len() > MAX_NAMED {
            ended.push(format!("And {} more.", news.ended.len() - MAX_NAMED));
        }
        parts.extend((!ended.is_empty()).then(|| ended.join("\n")));
        Self { subject: format!("{namespace}: {}", counts.collect::<Vec<_>>().join(", ")), text: parts.join("\n\n") }
    }

    pub fn sample(namespace: &str, console: Option<&str>) -> Self {
        let link = console.map(|console| format!("\nConsole: {console}/")).unwrap_or_default();
        let text = format!(
            "Nothing is wrong. A message like this one comes when a problem has lasted, and when it ends.{link}"
        );
        Self { subject: format!("{namespace}: a test of alerts"), text }
    }
}

/// `alike` are of one kind.
fn describe(label: &str, alike: &[&Problem], console: Option<&str>) -> String {
    let (detailed, others) = alike.split_at(alike.len().min(MAX_DETAILED));
    let mut lines = Vec::new();
    for (index, Problem { title, cause, since, remedy, page, .. }) in detailed.iter().enumerate() {
        lines.push(format!("{label}: {title}, since {}: {cause}.", minute(*since)));
        if detailed[..index].iter().all(|earlier| earlier.remedy != *remedy) {
            lines.push(format!("To do: {remedy}"));
        }
        lines.push(format!("Console: {}{page}", console.unwrap_or_default()));
    }
    if !others.is_empty() {
        let name = |problem: &&Problem| {
            let name = problem.account.as_ref().filter(|_| problem.is_a_tenants()).unwrap_or(&problem.subject);
            quoted(name)
        };
        lines.push(format!("And {} more of this kind: {}.", others.len(), some_of(others.iter().map(name), MAX_NAMED)));
    }
    let runbook = console.map_or("docs/runbook.md".into(), |console| format!("{console}/runbook"));
    lines.push(format!("Runbook: {runbook}#{}", alike[0].kind.anchor()));
    lines.join("\n")
}

/// `2026-01-31 09:00 UTC`.
fn minute(time: Time) -> String {
    format!("{} UTC", time.to_string()[..16].replace('T', " "))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::ops::problems::Kind;

    #[test]
    fn many_problems_of_one_kind_make_a_short_message() {
        let problem = Problem::new(Kind::DestinationFailing, Time::default(), "Failing", "HTTP 500", "Mend it.");
        let all: Vec<Problem> = (0..1000).map(|n| problem.clone().of_account(&format!("t{n}"))).collect();
        let Message { subject, text } =
            Message::of(&News { begun: all.iter().collect(), ..News::default() }, "shop", None);
        assert_eq!(subject, "shop: 1000 new problems");
        assert!(
            text.starts_with("New: Failing for the account `t0`, since 1970-01-01 00:00 UTC: HTTP 500.\nTo do: Mend")
        );
        assert!(text.contains("And 997 more of this kind: `t3`, ") && text.len() < 600, "{text}");
    }
}
