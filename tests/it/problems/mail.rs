//! Alerts by mail, to aiosmtpd.

use std::path::Path;
use std::process::Command;

use super::*;

/// Takes a port, a mode, a certificate and its key. It prints each mail as a line of JSON.
const SERVER: &str = r#"
import asyncio, email, email.policy, json, ssl, sys
from aiosmtpd.smtp import SMTP, AuthResult

port, mode, certificate, key = sys.argv[1:]
tls = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
tls.load_cert_chain(certificate, key)

class Handler:
    async def handle_DATA(self, server, session, envelope):
        mail = email.message_from_bytes(envelope.content, policy=email.policy.default)
        fields = {"from": envelope.mail_from, "to": envelope.rcpt_tos, "subject": mail["subject"]}
        print(json.dumps({**fields, "text": mail.get_content()}), flush=True)
        return "250 OK"

def check(server, session, envelope, mechanism, data):
    return AuthResult(success=data.password == b"secret/of the mail", handled=False)

def smtp():
    login = {"authenticator": check, "auth_required": mode != "plain", "auth_require_tls": mode == "starttls"}
    return SMTP(Handler(), hostname="localhost", tls_context=tls if mode == "starttls" else None, **login)

async def main():
    loop = asyncio.get_running_loop()
    server = await loop.create_server(smtp, "127.0.0.1", int(port), ssl=tls if mode == "smtps" else None)
    print("listening", file=sys.stderr, flush=True)
    await server.serve_forever()

asyncio.run(main())
"#;

const LOGIN: &str = "ops:secret%2Fof%20the%20mail@";

async fn smtp(port: &Port, mode: &str, authority: &Authority) -> Process {
    let identity = authority.identity();
    let mut python = Command::new(Path::new(env!("CARGO_MANIFEST_DIR")).join(".tools/venv/bin/python"));
    python.args(["-c", SERVER, &port.addr().port().to_string(), mode]).arg(identity.cert).arg(identity.key);
    let server = Process::spawn("aiosmtpd", &mut python);
    eventually("aiosmtpd listens", async || server.stderr().contains("listening")).await;
    server
}

async fn mail(server: &Process, words: &str) -> Value {
    let found = async || serde_json::from_str(server.stdout().lines().find(|line| line.contains(words))?).ok();
    eventually(&format!("a mail says {words}"), found).await
}

#[tokio::test]
#[ignore = "needs aiosmtpd: run `make test-all`"]
async fn a_problem_and_its_end_come_by_mail_once_the_server_is_up_and_the_chat_hears_each_once() {
    let (rig, port, authority) = (Rig::start().await, Port::reserve(), Authority::new());
    let setup = rig.setup().env("ALERT_EMAIL", "ops@example.com, On Call <call@example.com>");
    let setup =
        setup.env("SMTP_URL", format!("smtp://{LOGIN}{}", port.addr())).env("SSL_CERT_FILE", authority.ca_file());
    let router = setup.serve().await;
    router.post(Event::for_site("bücher.test")).await.filtered();
    rig.appears(&router, "alerts_failing", "`SMTP_URL`", "refused").await;
    let server = smtp(&port, "starttls", &authority).await;
    let first = mail(&server, "New: The unknown site").await;
    assert_eq!(
        (&first["from"], &first["to"]),
        (&json!("ops@example.com"), &json!(["ops@example.com", "call@example.com"]))
    );
    assert!(first["subject"].as_str().unwrap().contains("new problem"));
    assert!(first["text"].as_str().unwrap().contains("`site=bücher.test` has 1 parked event"), "{first}");
    router.run(&["discard", "--parked", "--since", "1h", "--yes"]).await.succeeded();
    mail(&server, "Ended: The unknown site").await;
    assert_eq!(rig.messages().iter().filter(|text| text.contains("New: The unknown site")).count(), 1);
}

#[tokio::test]
#[ignore = "needs aiosmtpd: run `make test-all`"]
async fn a_password_goes_only_over_tls_to_a_server_that_is_trusted() {
    let authority = Authority::new();
    for (mode, start, is_trusted, outcome) in [
        ("plain", "smtp://".to_owned(), true, "sent"),
        ("plain", format!("smtp://{LOGIN}"), true, "STARTTLS"),
        ("smtps", format!("smtps://{LOGIN}"), true, "sent"),
        ("starttls", format!("smtp://{LOGIN}"), false, "certificate"),
        ("starttls", "smtp://ops:wrong@".to_owned(), true, "the mail server answered 535"),
    ] {
        let (port, stranger) = (Port::reserve(), Authority::new());
        let server = smtp(&port, mode, &authority).await;
        let setup = Setup::new().env("ALERT_EMAIL", "ops@example.com").env("ALERT_FROM", "router@example.com");
        let setup = setup.env("SSL_CERT_FILE", if is_trusted { &authority } else { &stranger }.ca_file());
        let output =
            setup.env("SMTP_URL", format!("{start}{}", port.addr())).run(&["alerts", "test"]).await.says(&[outcome]);
        assert!(
            output.status.success() == (outcome == "sent") && !output.text().contains("secret"),
            "{}",
            output.text()
        );
        if outcome == "sent" {
            assert_eq!(mail(&server, "a test of alerts").await["from"], "router@example.com");
        }
    }
}
