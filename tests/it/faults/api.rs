//! Stripe's API for a run's purchases. Like the events, its answers are a function of the seed, so it keeps no state.

use serde_json::json;

use super::traffic::{LEGACY, PLACES, Traffic};
use crate::support::{Answer, Received};

/// One request in fifty fails.
pub fn stripe_api(traffic: Traffic) -> impl FnMut(&Received) -> Answer + Send {
    let mut dice = traffic.dice(6, 0);
    move |request| if dice.u8(..50) == 0 { Answer::status(503) } else { answer(traffic, &request.path) }
}

fn answer(traffic: Traffic, path: &str) -> Answer {
    let id = path.split(['/', '=', '&']).find_map(|part| part.strip_prefix("pi_s").or(part.strip_prefix("ch_s")));
    let story: usize = id.expect(path).parse().unwrap();
    let payment = json!({"id": format!("pi_s{story}"), "object": "payment_intent", "created": 1});
    let body = match path.split(['/', '?']).nth(2).unwrap() {
        "payment_intents" => payment,
        "charges" => json!({"id": format!("ch_s{story}"), "object": "charge", "payment_intent": payment["id"]}),
        "checkout" => {
            let place = traffic.purchase(story).filter(|place| *place != LEGACY);
            let tags = json!({"site": place.map(|place| format!("{}.example.com", PLACES[place]))});
            let id = format!("cs_s{story}");
            json!({"data": [{"id": id, "object": "checkout.session", "payment_intent": payment, "metadata": tags}]})
        }
        _ => json!({"data": []}),
    };
    Answer::ok().body(body.to_string())
}
