//! Routing an event, or finding out what that would do.

use crate::bus::BusError;
use crate::dispatch::Dispatcher;
use crate::dispatch::preview::Preview;
use crate::ownership::{Input, Outcome, Owner};
use crate::stripe::signature::Signed;

pub enum Runner<'a> {
    Dry(Preview<'a>),
    Real(&'a Dispatcher),
}

impl<'a> Runner<'a> {
    pub fn new(dispatcher: &'a Dispatcher, dry_run: bool, has_ledger: bool) -> Self {
        if dry_run { Self::Dry(dispatcher.previews(has_ledger)) } else { Self::Real(dispatcher) }
    }

    pub async fn run(&mut self, input: Input<'_>) -> Result<Outcome, BusError> {
        match self {
            Self::Dry(preview) => preview.run(input).await,
            Self::Real(dispatcher) => dispatcher.dispatch(input).await,
        }
    }

    pub async fn owner(&mut self, signed: &Signed<'_>) -> Result<Owner, BusError> {
        match self {
            Self::Dry(preview) => preview.owner(signed).await,
            Self::Real(dispatcher) => dispatcher.owner(signed).await,
        }
    }
}
