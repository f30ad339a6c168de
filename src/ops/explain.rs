//! What today's routes make of a stored event.

use super::Ops;
use super::trace::Trace;
use crate::routing::Explanation;
use crate::stripe::event::Event;
use crate::stripe::signature::Verified;

impl Ops {
    /// None where no routes are loaded, or the message is no event.
    pub async fn explain(&self, trace: &Trace) -> anyhow::Result<Option<Explanation>> {
        let (Some(dispatcher), Some(account)) = (&self.dispatcher, &trace.account) else { return Ok(None) };
        let Ok(signed) = Verified::vouch(account, &trace.body).parse() else { return Ok(None) };
        // A routed event is explained by the owner that it had then, and a parked one as a replay would see it.
        let owner = match trace.stored.is_empty() || trace.inherited.is_empty() {
            true => dispatcher.owner(&signed).await?,
            false => trace.inherited.clone(),
        };
        let (table, account, body) = (dispatcher.routes.load_full(), account.clone(), trace.body.clone());
        // Looking for a near miss among 100,000 sites takes long enough to hold up webhooks.
        let explain = move || Some(table.explain(&account, &Event::parse(&body).ok()?, &owner));
        Ok(tokio::task::spawn_blocking(explain).await?)
    }
}
