//! The files in deploy/, through the programs that read them. `make test-deploy` runs these.

use std::process::Command;
use std::time::Duration;

use super::*;

fn shipped(name: &str) -> String {
    std::fs::read_to_string(format!("{}/deploy/{name}", env!("CARGO_MANIFEST_DIR"))).unwrap()
}

async fn run(command: &mut Command) -> Output {
    let name = command.get_program().display().to_string();
    Process::spawn(&name, command).output().await.succeeded()
}

#[tokio::test]
#[ignore = "needs systemd-analyze: run `make test-deploy`"]
async fn the_systemd_unit_is_valid_and_hardened_and_its_settings_start_a_router() {
    let (receiver, setup) = (Receiver::start().await, Setup::new());
    let unit = shipped("systemd/stripe-router.service");
    setup.write(
        "stripe-router.service",
        unit.replace("/usr/local/bin/stripe-router", env!("CARGO_BIN_EXE_stripe-router")),
    );
    let unit = setup.path("stripe-router.service");
    let verified = run(Command::new("systemd-analyze").arg("verify").arg(&unit)).await;
    assert!(!verified.text().contains("stripe-router.service"), "{verified:?}");
    // An exposure of at most 2.0, where 10 is a service with no hardening.
    run(Command::new("systemd-analyze").args(["security", "--offline=true", "--threshold=20"]).arg(&unit)).await;

    let mut setup =
        setup.without("STRIPE_WEBHOOK_SECRET").without("ADMIN_TOKEN").destination("shop", destination(&receiver));
    for (name, value) in shipped("systemd/settings.env").lines().filter_map(|line| line.split_once('=')) {
        if !name.starts_with('#') && !name.ends_with("_ADDR") {
            setup = setup.env(name, value.replace("/etc/stripe-router/", "").replace("/var/lib/", ""));
        }
    }
    let setup = setup.env("NATS_SERVER", nats_server()).file("webhook-secret", SECRET).file("admin-token", ADMIN_TOKEN);
    deliver_one(&setup.serve().await, &receiver).await;
}

/// The shipped file on loopback, with a certificate from `authority` in place of a public one.
async fn caddy(router: &Router, ports: &[Port; 2], authority: &Authority) -> Process {
    let (identity, setup) = (authority.identity(), router.setup());
    let site =
        |port: &Port| format!("localhost:{} {{\n\ttls {:?} {:?}", port.addr().port(), identity.cert, identity.key);
    let file = shipped("Caddyfile")
        .replace("hooks.example.com {", &site(&ports[0]))
        .replace("console.example.com {", &site(&ports[1]))
        .replace("127.0.0.1:8080", &router.addr().to_string())
        .replace("127.0.0.1:8081", &router.admin_addr().to_string());
    setup.write("Caddyfile", format!("{{\nadmin off\nauto_https off\ndefault_bind 127.0.0.1\n}}\n{file}"));
    let mut command = Command::new("caddy");
    command.arg("run").current_dir(setup.path("")).env("HOME", setup.path(""));
    let caddy = Process::spawn("caddy", command.env_remove("XDG_CONFIG_HOME").env_remove("XDG_DATA_HOME"));
    caddy.wait_for_line(1, &["serving initial configuration"]).await;
    caddy
}

#[tokio::test]
#[ignore = "needs caddy: run `make test-deploy`"]
async fn caddy_ends_tls_for_the_webhook_and_the_console_and_exposes_nothing_else() {
    let (nats, authority, ports) = (Nats::start().await, Authority::new(), [Port::reserve(), Port::reserve()]);
    let mut router = Router::with(&nats).without("ADMIN_TOKEN").fixed_ports().serve().await;
    let _caddy = caddy(&router, &ports, &authority).await;
    let ca = reqwest::Certificate::from_pem(&std::fs::read(authority.ca_file()).unwrap()).unwrap();
    let client = reqwest::Client::builder().no_proxy().tls_certs_only([ca]).timeout(Duration::from_secs(30));
    let client =
        client.redirect(reqwest::redirect::Policy::none()).resolve("localhost", ports[0].addr()).build().unwrap();
    let [hooks, console] = ports.each_ref().map(|port| format!("https://localhost:{}", port.addr().port()));
    let send = async |request| Response::to(request).await.unwrap();

    let event = event().padded_to(900_000);
    let post = client.post(format!("{hooks}/webhook/stripe")).header("Stripe-Signature", sign(SECRET, event.bytes()));
    assert_eq!(send(post.body(event.bytes().to_vec())).await.subjects(), ["stripe.shop"]);
    assert_eq!(nats.messages("stripe.shop").await[0].body, event.bytes());
    for url in [format!("{hooks}/metrics"), format!("{hooks}/recent"), format!("{console}/metrics")] {
        assert_eq!(send(client.get(&url)).await.status, 404, "{url}");
    }
    // Whoever forgets ADMIN_TOKEN has not opened the console to the world.
    assert_eq!(send(client.get(&console)).await.status, 403);

    router.kill();
    router = router.setup().clone().env("ADMIN_TOKEN", ADMIN_TOKEN).serve().await;
    eventually("the console asks for the token", async || send(client.get(&console)).await.status == 401).await;
    let form = client.post(format!("{console}/login")).header("Origin", &console);
    let form =
        form.header("Content-Type", "application/x-www-form-urlencoded").body(format!("token={ADMIN_TOKEN}&next=/"));
    let signed_in = send(form).await;
    let cookie = signed_in.header("set-cookie").unwrap();
    assert!(cookie.contains("Secure"), "{cookie}");
    let recent = client.get(format!("{console}/recent")).header("Cookie", cookie.split(';').next().unwrap());
    assert!(send(recent).await.text.contains(event.id()));
    drop(router);
}

#[tokio::test]
#[ignore = "needs caddy: run `make test-deploy`"]
async fn listen_works_through_caddy_and_comes_back_after_a_killed_router() {
    let (nats, authority, ports) = (Nats::start().await, Authority::new(), [Port::reserve(), Port::reserve()]);
    let (receiver, token) = (Receiver::start().await, "token-of-the-developers");
    let setup = Router::with(&nats).destination("dev", format!("subject: stripe.shop\nlisten_token: {token}"));
    let mut router = setup.fixed_ports().serve().await;
    let _caddy = caddy(&router, &ports, &authority).await;
    eventually("it takes listeners", async || router.get("/listen/dev").await.status == 401).await;
    let url = format!("https://localhost:{}/listen/dev", ports[0].addr().port());
    let laptop = Setup::new().env("LISTEN_TOKEN", token).env("SSL_CERT_FILE", authority.ca_file());
    let listener = laptop.spawn(&["listen", &url, "--forward-to", &receiver.url("/hook")]);
    deliver_one(&router, &receiver).await;
    router.kill();
    listener.wait_for_line(1, &["Not connected", "502"]).await;
    router.restart().await;
    router.wait_healthy().await;
    deliver_one(&router, &receiver).await;
}

#[tokio::test]
async fn nats_server_accepts_the_shipped_configurations() {
    for file in ["deploy/nats.conf", "deploy/kubernetes/nats.conf"] {
        let mut test = Command::new(nats_server());
        test.env("POD_NAME", "nats-0").env("NATS_PASSWORD", "password").env("QUOTED_PASSWORD", r#""password""#);
        test.env("PEERS", r#"["nats://peer:password@127.0.0.1:6222"]"#);
        run(test.args(["-t", "-c", file]).current_dir(env!("CARGO_MANIFEST_DIR"))).await;
    }
}

#[tokio::test]
async fn the_compose_files_variables_start_a_router_that_drops_no_event_and_a_nats_that_refuses_strangers() {
    let compose: Value = serde_saphyr::from_str(&shipped("../docker-compose.yml")).unwrap();
    let service = &compose["services"]["router"];
    assert!(service["tmpfs"][0].as_str().unwrap().starts_with("/tmp:"), "{service}");

    let with_password = |value: &Value| {
        let (before, variable) = value.as_str().unwrap().split_once("${NATS_PASSWORD").unwrap();
        format!("{before}12e45f{}", variable.split_once('}').unwrap().1)
    };
    let password = with_password(&compose["services"]["nats"]["environment"]["NATS_PASSWORD"]);
    let config = shipped("nats.conf");
    let login = config.lines().find(|line| line.starts_with("authorization")).unwrap();
    let nats = Nats::start_with(&format!("NATS_PASSWORD: {password}\n{login}")).await;
    let stranger = async_nats::connect(nats.addr().to_string()).await.unwrap_err();
    assert_eq!(stranger.kind(), async_nats::ConnectErrorKind::AuthorizationViolation);

    let receiver = Receiver::start().await;
    let url = with_password(&service["environment"]["NATS_URL"]).replace("nats:4222", &nats.addr().to_string());
    let mut setup = Setup::new().env("NATS_URL", url).file("config.d/shop.yml", destination(&receiver));
    for (name, value) in service["environment"].as_object().unwrap() {
        let value = value.as_str().unwrap();
        let default = value.split_once(":-").map_or(value, |(_, default)| default.trim_end_matches('}'));
        if !name.ends_with("_ADDR") && name != "NATS_URL" && !default.starts_with("${") {
            setup = setup.env(name, default);
        }
    }
    let router = setup.serve().await;
    deliver_one(&router, &receiver).await;
    drop(nats);
    router.post(Event::untagged()).await.refused(500, "publish_failed");
}
