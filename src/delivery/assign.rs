//! Which process is to deliver to each destination. No I/O and no clock.
//!
//! A lease is void once its owner is no member. Otherwise only the owner passes it on, and only once its worker has ended.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use tokio::time::Instant;

use crate::bus::delivery::leases::{Lease, Leases, Meaning, Members};

/// What one process has, and is doing.
#[derive(Clone, Default, PartialEq)]
pub struct Local {
    pub offers: BTreeMap<String, Meaning>,
    /// The destinations that have a worker, and whether that could stop quickly.
    pub running: BTreeMap<String, bool>,
}

/// Since when each member's heartbeat has stood still, as one process has seen it.
#[derive(Default)]
pub struct Heartbeats(BTreeMap<String, (u64, Instant)>);

impl Heartbeats {
    pub fn observe(&mut self, members: &Members, now: Instant) {
        self.0.retain(|id, (beat, _)| members.get(id) == Some(beat));
        for (id, beat) in members {
            self.0.entry(id.clone()).or_insert((*beat, now));
        }
    }

    /// Whether it is a member that has been heard within `span`.
    pub fn is_alive(&self, id: &str, span: Duration, now: Instant) -> bool {
        self.0.get(id).is_some_and(|(_, since)| now - *since < span)
    }
}

/// Brings the leases up to date with `me`. Returns the destinations that `me` is to deliver to once they are stored.
pub fn assign(leases: &mut Leases, me: &str, local: &Local, members: &Members) -> BTreeSet<String> {
    for name in local.offers.keys() {
        leases.entry(name.clone()).or_default();
    }
    let mut loads: BTreeMap<String, usize> = members.keys().map(|id| (id.clone(), 0)).collect();
    for (name, lease) in leases.iter_mut() {
        offer(lease, me, local.offers.get(name), members);
        let has_let_go =
            |owner: &str| owner == me && !local.offers.contains_key(name) && !local.running.contains_key(name);
        lease.owner.take_if(|owner| !members.contains_key(owner) || has_let_go(owner));
        lease.owner.iter().for_each(|owner| *loads.entry(owner.clone()).or_default() += 1);
    }
    let mut own = BTreeSet::new();
    for (name, lease) in leases.iter_mut() {
        let is_mine = lease.owner.as_deref() == Some(me);
        let can_move = is_mine && local.running.get(name) != Some(&false);
        let best = best(lease, &loads).filter(|best| match &lease.owner {
            None => true,
            Some(owner) => {
                can_move && best != owner && (loads[best] + 1 < loads[owner] || is_broken(lease, owner, best))
            }
        });
        if let Some(best) = &best {
            lease.owner.iter().for_each(|owner| *loads.entry(owner.clone()).or_default() -= 1);
            *loads.entry(best.clone()).or_default() += 1;
            if !(is_mine && local.running.contains_key(name)) {
                lease.owner = Some(best.clone());
            }
        }
        let owners =
            lease.offers.iter().position(|(_, ids)| lease.owner.as_ref().is_some_and(|owner| ids.contains(owner)));
        lease.offers[..owners.map_or(0, |index| index + 1)].rotate_right(usize::from(owners.is_some()));
        if best.as_ref().or(lease.owner.as_ref()).is_some_and(|id| id == me) && local.offers.contains_key(name) {
            own.insert(name.clone());
        }
    }
    leases.retain(|_, lease| lease.owner.is_some() || !lease.offers.is_empty());
    own
}

/// Says how the processes that have the destination disagree, if they do.
pub fn conflict(lease: &Lease) -> Option<String> {
    let mut meanings = lease.offers.iter().map(|(meaning, _)| meaning).filter(|meaning| meaning.is_valid());
    let (served, other) = meanings.next().zip(meanings.next())?;
    let describe = |meaning: &Meaning| format!("{} to {}", meaning.subjects.join(" and "), meaning.origin);
    let other = if describe(other) == describe(served) { "another path there".into() } else { describe(other) };
    Some(format!(
        "processes disagree on this name: {} is delivered, and {other} is not. Give them one file, or each its own name",
        describe(served)
    ))
}

fn offer(lease: &mut Lease, me: &str, meaning: Option<&Meaning>, members: &Members) {
    for (offered, ids) in &mut lease.offers {
        ids.retain(|id| members.contains_key(id) && id != me);
        ids.extend((meaning == Some(offered)).then(|| me.to_owned()));
    }
    if let Some(meaning) = meaning.filter(|meaning| lease.offers.iter().all(|(offered, _)| offered != *meaning)) {
        lease.offers.push((meaning.clone(), BTreeSet::from([me.to_owned()])));
    }
    lease.offers.retain(|(_, ids)| !ids.is_empty());
}

/// The least busy of the processes that agree with the owner, or with the last one. A valid file beats a broken one.
fn best(lease: &Lease, loads: &BTreeMap<String, usize>) -> Option<String> {
    let valid = || lease.offers.iter().filter(|(meaning, _)| meaning.is_valid());
    let owners = valid().find(|(_, ids)| lease.owner.as_ref().is_some_and(|owner| ids.contains(owner)));
    let (_, ids) = owners.or_else(|| valid().next()).or(lease.offers.first())?;
    ids.iter().min_by_key(|id| loads.get(*id)).cloned()
}

/// Whether the owner's file is broken, and the other's is not.
fn is_broken(lease: &Lease, owner: &str, other: &str) -> bool {
    let is_valid = |id: &str| lease.offers.iter().any(|(meaning, ids)| meaning.is_valid() && ids.contains(id));
    !is_valid(owner) && is_valid(other)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn local(names: std::ops::Range<u32>, origin: &str) -> Local {
        let meaning = Meaning { subjects: vec!["stripe.shop".into()], origin: origin.into(), path: String::new() };
        Local { offers: names.map(|name| (name.to_string(), meaning.clone())).collect(), running: BTreeMap::new() }
    }

    /// Workers start at once and take a turn to stop. No destination ever has two.
    fn settle(leases: &mut Leases, processes: &mut BTreeMap<&str, Local>) -> Vec<usize> {
        let members = processes.keys().map(|id| (id.to_string(), 0)).collect();
        for id in Vec::from_iter(processes.keys().copied()).repeat(4) {
            let own = assign(leases, id, &processes[id], &members);
            let mut others = processes.iter().filter(|(other, _)| **other != id);
            assert!(others.all(|(_, other)| own.iter().all(|name| !other.running.contains_key(name))));
            processes.get_mut(id).unwrap().running = own.into_iter().map(|name| (name, true)).collect();
        }
        processes.values().map(|local| local.running.len()).collect()
    }

    #[test]
    fn destinations_spread_over_the_processes_and_a_dead_ones_are_taken_over() {
        let mut leases = Leases::new();
        let mut processes = BTreeMap::from([("a", local(0..9, "x"))]);
        assert_eq!(settle(&mut leases, &mut processes), [9]);
        processes.extend([("b", local(0..9, "x")), ("c", local(0..9, "x"))]);
        assert_eq!(settle(&mut leases, &mut processes), [3, 3, 3]);
        processes.remove("a");
        assert_eq!(settle(&mut leases, &mut processes).iter().sum::<usize>(), 9);
        assert!(leases.values().all(|lease| conflict(lease).is_none()));
    }

    #[test]
    fn a_process_that_means_something_else_gets_nothing_while_another_is_left_that_agrees_with_the_owner() {
        let mut leases = Leases::new();
        let mut processes = BTreeMap::from([("b", local(0..4, "x"))]);
        settle(&mut leases, &mut processes);
        processes.extend([("a", local(0..4, "y")), ("c", local(0..4, "x"))]);
        assert_eq!(settle(&mut leases, &mut processes), [0, 2, 2]);
        assert!(conflict(&leases["0"]).unwrap().contains("stripe.shop to x is delivered, and stripe.shop to y is not"));
        processes.remove("b");
        assert_eq!(settle(&mut leases, &mut processes), [0, 4]);
        processes.remove("c");
        assert_eq!(settle(&mut leases, &mut processes), [4]);
    }

    #[test]
    fn a_broken_file_gives_way_to_a_valid_one_and_is_no_conflict() {
        let mut leases = Leases::new();
        let broken = Local { offers: BTreeMap::from([("0".into(), Meaning::default())]), ..Local::default() };
        let mut processes = BTreeMap::from([("a", broken)]);
        assert_eq!(settle(&mut leases, &mut processes), [1]);
        processes.insert("b", local(0..1, "x"));
        assert_eq!(settle(&mut leases, &mut processes), [0, 1]);
        assert_eq!(conflict(&leases["0"]), None);
    }
}
