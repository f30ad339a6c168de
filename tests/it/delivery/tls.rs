//! HTTPS with a private CA.

use super::*;
use crate::support::Authority;

#[tokio::test]
async fn developers_who_share_one_endpoint_each_get_only_their_own_events() {
    let nats = Nats::start().await;
    let mut setup = Router::with(&nats).routes("stripe.dev1: [dev1.test]\nstripe.dev2: [dev2.test]\n");
    let mut machines = Vec::new();
    for name in ["dev1", "dev2"] {
        let authority = Authority::new();
        let receiver = Receiver::start_tls(&authority).await;
        let url = receiver.url("/");
        let keys = format!("format: stripe\nsigning_secret: whsec_{name}\nca_file: {name}.pem");
        setup = setup.destination(name, format!("subject: stripe.{name}\nurl: {url}\n{keys}\n"));
        setup.write(&format!("config.d/{name}.pem"), std::fs::read(authority.ca_file()).unwrap());
        machines.push((name, receiver, Event::for_site(&format!("{name}.test"))));
    }
    let router = setup.serve().await;
    for (.., event) in &machines {
        router.post(event).await;
    }
    drained(&nats, STREAM, 2).await;
    for (name, receiver, event) in &machines {
        assert_eq!(receiver.ids(), [event.id()]);
        signed_at(&receiver.requests()[0], &format!("whsec_{name}"));
    }
}

#[tokio::test]
async fn ssl_cert_file_is_trusted_and_a_ca_file_adds_to_it() {
    let (nats, global, other) = (Nats::start().await, Authority::new(), Authority::new());
    let receiver = Receiver::start_tls(&global).await;
    let setup = Router::with(&nats).env("SSL_CERT_FILE", global.ca_file()).destination("plain", file(&receiver, ""));
    let with_ca = file(&receiver, &format!("ca_file: {}", other.ca_file().display()));
    let router = setup.destination("with-ca", with_ca).serve().await;
    post(&router).await;
    receiver.wait_for(2).await;
}

#[tokio::test]
async fn nothing_goes_to_an_untrusted_certificate_until_its_ca_is_given() {
    let (nats, authority) = (Nats::start().await, Authority::new());
    let receiver = Receiver::start_tls(&authority).await;
    let setup = Router::with(&nats).file("config.d/ca.pem", std::fs::read(Authority::new().ca_file()).unwrap());
    let router = setup.destination("shop", file(&receiver, &format!("ca_file: ca.pem\n{QUICK}"))).serve().await;
    let id = post(&router).await;
    router.wait_for_nth_log(2, &[&id, "delivery failed", "certificate"]).await;
    assert_eq!(receiver.count(), 0);

    router.setup().write("config.d/ca.pem", std::fs::read(authority.ca_file()).unwrap());
    router.sighup();
    receiver.wait_for_event(&id).await;
}
