//! Finds the few routes that might take an event, so that its cost does not grow with the file.

use std::borrow::Cow;
use std::collections::HashMap;

use super::route::{Route, SELF};
use super::values::{Values, normalise};
use crate::stripe::account_id::name_in;
use crate::stripe::event::Event;

#[derive(Clone, PartialEq, Eq, Hash)]
enum Field {
    Tag(String),
    Connect,
    Account,
}

/// Each route is filed under the exact values of its most selective condition.
#[derive(Default)]
pub struct Index {
    filed: Vec<(Field, HashMap<String, Vec<usize>>)>,
    /// Routes that have a pattern in every condition, and are tried for every event.
    always: Vec<usize>,
}

impl Index {
    pub fn new(routes: &[Route], members: &[usize], use_tags: bool) -> Self {
        let exact_conditions = |member: usize| {
            let route = &routes[member];
            let tags =
                route.tags.iter().filter(move |_| use_tags).map(|(key, values)| (Field::Tag(key.clone()), values));
            tags.chain(route.connect.iter().filter(|_| route.context.is_none()).map(|ids| (Field::Connect, ids)))
                .chain([(Field::Account, &route.accounts)])
                .filter(|(_, values)| values.patterns.is_empty())
        };
        let mut sharers: HashMap<Field, HashMap<&str, usize>> = HashMap::new();
        for (field, values) in members.iter().flat_map(|member| exact_conditions(*member)) {
            let counts = sharers.entry(field).or_default();
            values.iter().for_each(|value| *counts.entry(value).or_default() += 1);
        }
        let crowd = |(field, values): &(Field, &Values)| values.iter().map(|value| sharers[field][value]).max();
        let mut filed: HashMap<Field, HashMap<String, Vec<usize>>> = HashMap::new();
        let mut always = Vec::new();
        for &member in members {
            match exact_conditions(member).min_by_key(crowd) {
                Some((field, values)) => {
                    let by_value = filed.entry(field).or_default();
                    values.iter().for_each(|value| {
                        by_value.entry(value.to_owned()).or_insert_with(|| Vec::with_capacity(1)).push(member)
                    });
                }
                None => always.push(member),
            }
        }
        Self { filed: filed.into_iter().collect(), always }
    }

    /// Positions of routes, each at most once, in no order.
    pub fn candidates<'t>(
        &self,
        account: &str,
        event: &Event<'_>,
        tag: impl Fn(&str) -> Option<Cow<'t, str>>,
    ) -> impl Iterator<Item = usize> {
        let filed = self.filed.iter().filter_map(move |(field, by_value)| match field {
            Field::Tag(key) => by_value.get(normalise(&tag(key)?).as_ref()),
            Field::Connect => by_value.get(event.seller().unwrap_or(SELF)),
            Field::Account => by_value.get(name_in(account)),
        });
        filed.flatten().chain(&self.always).copied()
    }
}
