//! docs/runbook.md as a page, so that a problem's link leads to the runbook of this very version.

use maud::{Markup, PreEscaped, html};
use pulldown_cmark::{Event, Options, Parser, Tag, TagEnd};

use crate::admin::ui::Page;

const RUNBOOK: &str = include_str!("../../../docs/runbook.md");

pub async fn show() -> Page {
    Page::new("Runbook", html! { article.runbook { (render()) } })
}

fn render() -> Markup {
    let events = Parser::new_ext(RUNBOOK, Options::ENABLE_TABLES).into_offset_iter();
    let mut is_local_link = false;
    let kept = events.filter_map(|(mut event, place)| {
        match &mut event {
            Event::Start(Tag::Heading { id, .. }) => *id = Some(anchor(&RUNBOOK[place]).into()),
            // The rest of the manual is not served, so a link to it is left as its words.
            Event::Start(Tag::Link { dest_url, .. }) => {
                is_local_link = dest_url.starts_with('#');
                return is_local_link.then_some(event);
            }
            Event::End(TagEnd::Link) if !is_local_link => return None,
            _ => {}
        }
        Some(event)
    });
    let mut page = String::new();
    pulldown_cmark::html::push_html(&mut page, kept);
    PreEscaped(page)
}

/// As GitHub makes it.
fn anchor(heading: &str) -> String {
    let kept: String = heading.chars().filter(|c| c.is_alphanumeric() || " -".contains(*c)).collect();
    kept.trim().to_lowercase().replace(' ', "-")
}
