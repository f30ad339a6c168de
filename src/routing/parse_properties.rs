//! A routes file written from a model, in any style, is read back as that model.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use proptest::collection::{btree_set, vec};
use proptest::option;
use proptest::prelude::*;

use super::Table;
use crate::config::properties::{damaged, explains_itself, saved, seeded};

/// Each condition by name, with its values as they are compared.
type Conditions = BTreeMap<String, BTreeSet<String>>;

/// What follows a key's colon, for a list whose items are indented by `indent`.
fn written(values: &BTreeSet<String>, style: u8, indent: &str) -> String {
    let quote = |value: &String| match style / 3 {
        0 if !value.starts_with('*') => value.clone(),
        1 => format!("'{value}'"),
        _ => format!("\"{value}\""),
    };
    let items: Vec<String> = values.iter().map(quote).collect();
    match (style % 3, &items[..]) {
        (0, [one]) => format!(" {one}\n"),
        (1, _) => format!(" [{}] # flow\n", items.join(", ")),
        _ => items.iter().fold("\n".into(), |text, item| format!("{text}{indent}- {item}\n{indent}# - retired\n")),
    }
}

fn list(pattern: &'static str) -> impl Strategy<Value = (BTreeSet<String>, u8)> {
    (btree_set(pattern, 1..4), 0..9u8)
}

/// Among them, values that YAML would take for numbers and booleans.
const TAG: &str =
    "(\\*\\.)?[a-cA-C]{1,3}\\.example\\.com/?|https://[ab]\\.test:80/|1\\.[0-9]0|0[0-7]{2}|0x1F|1e3|no|On";

fn compared(tags: &BTreeSet<String>) -> BTreeSet<String> {
    tags.iter().map(|tag| tag.trim_end_matches('/').to_lowercase()).collect()
}

fn long_form() -> impl Strategy<Value = (Conditions, String)> {
    let conditions = (
        list(TAG),
        option::of(list(TAG)),
        option::of(list("charge\\.(\\*|refunded)|\\*\\.Paid")),
        option::of(list("acct_[a-cA-C*]")),
        option::of(list("\\*|tenant_[abAB]")),
        option::of(any::<(bool, bool)>()),
        any::<bool>(),
    );
    conditions.prop_flat_map(|((sites, style), environments, types, connect, accounts, livemode, follow)| {
        let mut model = Conditions::from([("sites".into(), compared(&sites))]);
        let mut lines = vec![format!("  sites:{}", written(&sites, style, "  ")), format!("  follow: {follow}\n")];
        model.extend(follow.then(|| ("follow".into(), ["true".into()].into())));
        if let Some((values, style)) = environments {
            lines.push(format!("  metadata:\n    Env:{}", written(&values, style, "      ")));
            model.insert("metadata.Env".into(), compared(&values));
        }
        for (key, given) in [("types", types), ("connect", connect), ("accounts", accounts)] {
            if let Some((values, style)) = given {
                lines.push(format!("  {key}:{}", written(&values, style, "    ")));
                model.insert(key.into(), values);
            }
        }
        if let Some((live, plain)) = livemode {
            lines.push(format!("  livemode: {}\n", [["no", "false"], ["Yes", "true"]][live as usize][plain as usize]));
            model.insert("livemode".into(), [live.to_string()].into());
        }
        (Just(model), Just(lines).prop_shuffle().prop_map(|lines| format!("\n{}", lines.concat())))
    })
}

/// The routes, and their text. Only the first may be in the short form, where sites must not overlap.
fn file() -> impl Strategy<Value = (Vec<Conditions>, String)> {
    let short_form = list(TAG).prop_map(|(sites, style)| {
        (Conditions::from([("sites".into(), compared(&sites))]), written(&sites, style, "  "))
    });
    (prop_oneof![short_form, long_form()], vec(long_form(), 0..3)).prop_map(|(first, others)| {
        let routes = std::iter::once(first).chain(others).enumerate();
        routes.map(|(n, (model, text))| (model, format!("stripe.route{n}:{text}"))).unzip()
    })
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn routes_are_read_as_written_in_any_style_and_encoding(
        (model, bytes) in file().prop_flat_map(|(model, text)| (Just(model), saved(text)))
    ) {
        let table = Table::parse(Path::new("routes.yml"), &Ok(bytes.into()))?;
        prop_assert_eq!(table.routes.len(), model.len());
        for (n, (route, model)) in table.routes.iter().zip(model).enumerate() {
            let owned = |values: Vec<&str>| values.into_iter().map(String::from).collect();
            let read: Conditions = route.conditions().into_iter().map(|(key, values)| (key, owned(values))).collect();
            prop_assert_eq!((&route.subject, read, &route.inert), (&format!("stripe.route{n}"), model, &None));
        }
    }

    #[test]
    fn a_damaged_file_gives_routes_or_a_cause(bytes in damaged(file().prop_map(|(_, text)| text.into_bytes()))) {
        match Table::parse(Path::new("routes.yml"), &Ok(bytes.into())) {
            Ok(table) => {
                prop_assert!(table.subjects().all(|subject| super::check_subject(subject).is_ok()));
                prop_assert!(table.changes_from(&table).is_empty());
                table.advice();
            }
            Err(faults) => prop_assert!(explains_itself(&faults), "{faults:?}"),
        }
    }
}
