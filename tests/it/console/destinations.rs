//! A destination's page.

use super::*;
use crate::support::Nats;

async fn press(router: &Router, page: &Page) -> Page {
    let answer = send(post(router, &page.action(), &[("form_token", &page.form_token())])).await;
    assert_eq!(answer.status, 303, "{}", answer.text);
    open(router, answer.header("location").unwrap()).await
}

#[tokio::test]
async fn a_destination_is_paused_resumed_and_sent_events_again_from_its_page() {
    let (nats, receiver) = (Nats::start().await, Receiver::start().await);
    let router = Router::with(&nats).destination("a&b <c>", impatient("stripe.shop", &receiver)).serve().await;
    let path = open_when(&router, "/", "untried").await.link("/destination");
    let page = open(&router, &path).await.says(&["a&b <c> untried", "Pause"]);
    assert_eq!(send(post(&router, &page.action(), &[])).await.status, 403);
    let page = press(&router, &page).await.says(&["a&b <c> paused", "Resume"]);
    post_all(&router, "shop.example.com", 3).await;
    open_when(&router, "/", "paused 3").await;
    assert_eq!(receiver.count(), 0);
    press(&router, &page).await.says(&["Pause"]);
    receiver.wait_for(3).await;

    let form = path.replace("/destination", "/replay") + "&state=routed&since=";
    assert!(router.admin_get(&form).await.text.contains("how far back"));
    let count = open(&router, &format!("{form}2h")).await.says(&["3 events would be replayed"]);
    post_all(&router, "shop.example.com", 1).await;
    assert_eq!(count.replay(&router).await.says(&["3 to a&b <c>"]).link("/destination"), path);
    receiver.wait_for(7).await;
}
