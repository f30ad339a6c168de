//! What the router refuses or drops is never a secret.

use super::*;
use crate::support::{Nats, SECRET, sign};

#[tokio::test]
async fn a_signed_post_to_a_wrong_path_is_logged_with_the_right_one_and_counted() {
    let nats = Nats::start().await;
    let router = Router::with(&nats).serve().await;
    let event = Event::for_site("shop.example.com");
    let unsigned = |path: &str| client().post(router.url(path)).body(event.bytes().to_vec());
    assert_eq!(send(unsigned("/wp-login.php")).await.status, 404);
    let paths = [
        ("/shop/webhook/stripe", "/webhook/stripe"),
        ("/webhooks", "/webhook/stripe"),
        ("/hooks/webhook/stripe/acme/", "/webhook/stripe/acme"),
    ];
    for (path, right) in paths {
        send(unsigned(path).header("stripe-signature", sign(SECRET, &event))).await.refused(404, "wrong_path");
        assert_eq!(router.wait_for_log(&["WARN", &format!(r#""{path}""#)]).await["right_path"], right);
    }
    assert!(router.admin_get("/metrics").await.text.contains(r#"webhooks_total{outcome="wrong_path"} 3"#));
}
