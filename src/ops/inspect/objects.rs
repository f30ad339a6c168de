//! A purchase's objects as a tree, and which of them hold tags.

use std::collections::{BTreeMap, BTreeSet};

use crate::ownership::Node;
use crate::routing::Tags;
use crate::stripe::kind::is_elsewhere;
use crate::stripe::links::{Links, NO_OBJECT, Tie};

/// Real purchases are five deep at most. This also ends a walk along links that form a circle.
const MAX_DEPTH: usize = 8;

#[derive(Default)]
pub struct Objects(BTreeMap<String, Object>);

#[derive(Default)]
struct Object {
    /// Such as `charge`. None if no stored event is about it.
    kind: Option<String>,
    /// Its own, with the `created` of the event that showed them.
    tags: (i64, Tags),
    parents: BTreeMap<String, Tie>,
}

/// What one event shows of its own object.
pub struct About {
    pub kind: String,
    pub created: Option<i64>,
    pub tags: Tags,
}

pub struct Branch {
    pub id: String,
    pub kind: Option<String>,
    pub tags: Tags,
    /// Only an `order_reference` ties it to its parent.
    pub is_reference: bool,
    pub children: Vec<Branch>,
}

/// It stands for an id that Stripe cut short, and leads to the whole one.
fn is_short_name(id: &str) -> bool {
    id.ends_with('*')
}

impl Objects {
    pub fn add_event(&mut self, About { kind, created, tags }: About, links: &Links) {
        for link in links.all.iter().filter(|link| {
            link.child != NO_OBJECT && !is_elsewhere(&link.parent) && Some(&link.parent) != links.customer.as_ref()
        }) {
            self.link(&link.child, &link.parent, link.tie);
        }
        if links.own != NO_OBJECT {
            let object = self.0.entry(links.own.clone()).or_default();
            let created = created.unwrap_or_default();
            object.kind = Some(kind);
            if !tags.is_empty() && object.tags.0 <= created {
                object.tags = (created, tags);
            }
        }
    }

    /// Adds what `follow` remembers of an object, which outlasts its events.
    pub fn add_node(&mut self, id: &str, node: &Node) {
        node.links().filter(|(_, tie)| *tie > Tie::Peer).for_each(|(parent, tie)| self.link(id, parent, tie));
        for source in node.sources(id, 0) {
            if !self.0.contains_key(&source.object) {
                self.link(&source.object, id, Tie::Part);
            }
            self.0.entry(source.object).or_default().tags.1.entry(source.key).or_insert(source.value);
        }
    }

    fn link(&mut self, child: &str, parent: &str, tie: Tie) {
        self.0.entry(parent.to_owned()).or_default();
        let known = self.0.entry(child.to_owned()).or_default().parents.entry(parent.to_owned()).or_insert(tie);
        *known = tie.max(*known);
    }

    /// These objects and all that they are part of.
    pub fn with_ancestors<'a>(&'a self, ids: impl IntoIterator<Item = &'a str>) -> BTreeSet<&'a str> {
        let mut unvisited = Vec::from_iter(ids);
        let mut all = BTreeSet::new();
        while let Some(id) = unvisited.pop() {
            if let Some(object) = self.0.get(id).filter(|_| all.insert(id)) {
                unvisited.extend(object.parents.keys().map(String::as_str));
            }
        }
        all.retain(|id| self.0.contains_key(*id));
        all
    }

    /// The objects that have tags. Invoices come last, since each copies its subscription's.
    pub fn tagged(&self) -> Vec<(&str, &Tags)> {
        let mut tagged: Vec<_> = self.0.iter().filter(|(_, object)| !object.tags.1.is_empty()).collect();
        tagged.sort_by_key(|(_, object)| object.kind.as_deref() == Some("invoice"));
        tagged.into_iter().map(|(id, object)| (id.as_str(), &object.tags.1)).collect()
    }

    pub fn count(&self) -> usize {
        self.0.keys().filter(|id| !is_short_name(id)).count()
    }

    /// The trees that hold `ids`. An object that links to several hangs under the nearest.
    pub fn trees<'a>(&'a self, ids: impl IntoIterator<Item = &'a str>) -> Vec<Branch> {
        let shown = self.with_ancestors(ids);
        let mut depths = BTreeMap::new();
        // Each round settles one more level. An object in a circle never settles, and becomes a root.
        for _ in 0..MAX_DEPTH {
            for id in &shown {
                let above = self.0[*id].parents.keys().map(|parent| depths.get(parent.as_str()).map(|depth| depth + 1));
                if let Some(above) = above.collect::<Option<Vec<usize>>>() {
                    depths.insert(*id, above.into_iter().max().unwrap_or(0));
                }
            }
        }
        let mut children = BTreeMap::<Option<&str>, Vec<(&str, Tie)>>::new();
        for id in &shown {
            let parents =
                self.0[*id].parents.iter().filter(|_| depths.get(id).is_some_and(|depth| *depth <= MAX_DEPTH));
            let nearest = parents.max_by_key(|(parent, tie)| (**tie != Tie::Reference, depths.get(parent.as_str())));
            let (parent, tie) = nearest.map_or((None, Tie::Part), |(parent, tie)| (Some(parent.as_str()), *tie));
            children.entry(parent).or_default().push((id, tie));
        }
        self.branches(None, &children)
    }

    fn branches(&self, parent: Option<&str>, children: &BTreeMap<Option<&str>, Vec<(&str, Tie)>>) -> Vec<Branch> {
        let mut branches = Vec::new();
        for (id, tie) in children.get(&parent).into_iter().flatten() {
            let object = &self.0[*id];
            let children = self.branches(Some(id), children);
            if is_short_name(id) && parent.is_some() {
                branches.extend(children);
            } else {
                let Object { kind, tags: (_, tags), .. } = object;
                let is_reference = *tie == Tie::Reference;
                branches.push(Branch {
                    id: id.to_string(),
                    kind: kind.clone(),
                    tags: tags.clone(),
                    is_reference,
                    children,
                });
            }
        }
        branches
    }
}
