//! HTTPS with a private CA, or with the handler's own certificate.

use rcgen::{BasicConstraints, Certificate, CertificateParams, DnType, IsCa, KeyPair, date_time_ymd};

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
    receiver.wait_for_event(&id).await;
}

/// Marked as a CA, as by `openssl req -x509`.
fn self_signed(common_name: &str, alternative_names: &[&str], last_year: i32) -> (Certificate, KeyPair) {
    let mut params = CertificateParams::new(Vec::from_iter(alternative_names.iter().map(ToString::to_string))).unwrap();
    params.distinguished_name.push(DnType::CommonName, common_name);
    (params.is_ca, params.not_after) = (IsCa::Ca(BasicConstraints::Unconstrained), date_time_ymd(last_year, 1, 1));
    let key = KeyPair::generate().unwrap();
    (params.self_signed(&key).unwrap(), key)
}

#[tokio::test]
async fn a_handlers_own_certificate_is_trusted_for_its_name_and_until_it_expires() {
    let cases: [(&str, &str, &[&str], i32, &str); 7] = [
        ("alternative", "handler", &["127.0.0.1"], 3000, "delivered"),
        ("common", "127.0.0.1", &[], 3000, "delivered"),
        ("other-name", "handler", &["other.test"], 3000, "not valid for name"),
        ("other-common", "other.test", &[], 3000, "not valid for name"),
        ("overruled", "127.0.0.1", &["other.test"], 3000, "not valid for name"),
        ("expired", "handler", &["127.0.0.1"], 2001, "expired"),
        ("look-alike", "handler", &["127.0.0.1"], 3000, "invalid peer certificate"),
    ];
    let nats = Nats::start().await;
    let (mut setup, mut receivers) = (Router::with(&nats), Vec::new());
    for (name, common_name, names, last_year, _) in cases {
        let (certificate, key) = self_signed(common_name, names, last_year);
        let receiver = Receiver::start_with_certificate(&certificate, &key).await;
        let trusted = if name == "look-alike" { self_signed(common_name, names, last_year).0 } else { certificate };
        setup = setup.destination(name, file(&receiver, &format!("ca_file: {name}.pem")));
        setup.write(&format!("config.d/{name}.pem"), trusted.pem());
        receivers.push(receiver);
    }
    let router = setup.serve().await;
    let id = post(&router).await;
    for ((name, .., outcome), receiver) in cases.into_iter().zip(&receivers) {
        router.wait_for_log(&[&id, &format!(r#""destination":"{name}""#), outcome]).await;
        assert_eq!(receiver.count(), usize::from(outcome == "delivered"), "{name}");
    }
}
