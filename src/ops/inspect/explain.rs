//! What today's routes make of a stored event.

use super::Inspector;
use super::trace::Trace;
use crate::ownership::Owner;
use crate::routing::Explanation;
use crate::stripe::event::Event;
use crate::stripe::signature::Verified;

impl Inspector {
    /// None where no routes are loaded, or the message is no event.
    pub async fn explain(&self, trace: &Trace) -> anyhow::Result<Option<Explanation>> {
        let (Some(dispatcher), Some(account), Some(body)) = (&self.query.dispatcher, &trace.account, &trace.body)
        else {
            return Ok(None);
        };
        let Ok(signed) = Verified::vouch(account, body).parse() else { return Ok(None) };
        // A routed event is explained by the owner that it had then, and a parked one as a replay would see it.
        let owner = match &trace.owner {
            Some(owner) => owner.tags(),
            None if trace.inherited.is_empty() => dispatcher.owner(&signed).await?.tags(),
            None => trace.inherited.clone(),
        };
        let table = dispatcher.routes.load_full();
        let input = (table.clone(), account.clone(), body.clone());
        // Looking for a near miss among 100,000 sites takes long enough to hold up webhooks.
        let explain = move || {
            let (table, account, body) = input;
            Some(table.explain(&account, &Event::parse(&body).ok()?, &owner))
        };
        let Some(mut explanation) = tokio::task::spawn_blocking(explain).await? else { return Ok(None) };
        let sellers: Vec<&str> = trace.owner.iter().flat_map(Owner::sellers).collect();
        for verdict in &mut explanation.routes {
            // The routes alone cannot tell an owner that is unknown from one that is disputed.
            if verdict.awaits_owner && trace.owner.as_ref().is_some_and(|owner| owner.conflict) {
                verdict.why = "the event has no owner while the objects that it links to disagree".into();
            }
            let Some(route) = verdict.takes.then(|| table.route(&verdict.subject)).flatten() else { continue };
            if let Some(seller) = sellers.iter().find(|seller| !route.is_unconditional() && !route.trusts(seller)) {
                verdict.takes = false;
                verdict.why = format!("its tag comes from `{seller}`, which the route does not list in `connect`");
            }
            if route.refuses_once_live(&signed.event)
                && self.query.bus.modes.has_had_live(account, &route.subject).await?
            {
                verdict.takes = false;
                verdict.why = "livemode: its subject has had live events, and this is a test event".into();
            }
        }
        Ok(Some(explanation))
    }
}
