//! Changing routes.yml under a running router.

use std::io::Write;
use std::os::unix::fs::symlink;
use std::time::{Duration, Instant};

use crate::support::*;

const SITE: &str = "shop.example.com";

fn routes_to(subject: &str) -> String {
    format!("{subject}:\n  - {SITE}\n")
}

async fn subjects(router: &Router) -> Vec<String> {
    router.post(Event::for_site(SITE)).await.subjects()
}

/// Every answer on the way must be a 200, though the new subject is in no stream yet.
async fn wait_for_route(router: &Router, subject: &str) {
    let what = format!("the site goes to {subject}");
    eventually(&what, async || subjects(router).await == [subject]).await;
}

#[tokio::test]
async fn saves_in_place_and_by_rename_apply_again_and_again() {
    let nats = Nats::start().await;
    let router = Router::with(&nats).hurried().serve().await;
    for (n, rename) in [false, true, true, false].into_iter().enumerate() {
        let subject = format!("stripe.v{n}");
        let save = if rename { Setup::replace } else { Setup::write };
        save(router.setup(), "routes.yml", routes_to(&subject));
        wait_for_route(&router, &subject).await;
        assert_eq!(nats.count(&subject).await, 1);
    }
}

#[tokio::test]
async fn a_configmap_swap_applies() {
    let nats = Nats::start().await;
    let setup = Router::with(&nats).hurried().env("ROUTES_FILE", "mount/routes.yml");
    setup.project("mount", &[("routes.yml", &routes_to("stripe.v0"))]);
    let router = setup.serve().await;
    for subject in ["stripe.v1", "stripe.v2"] {
        router.setup().project("mount", &[("routes.yml", &routes_to(subject))]);
        wait_for_route(&router, subject).await;
    }
}

#[tokio::test]
async fn a_change_that_shows_in_no_notification_size_or_time_applies() {
    let nats = Nats::start().await;
    let elsewhere = Setup::new().routes(routes_to("stripe.v0"));
    let target = elsewhere.path("routes.yml");
    let setup = Router::with(&nats);
    setup.remove("routes.yml");
    symlink(&target, setup.path("routes.yml")).unwrap();
    let router = setup.serve().await;

    let modified = target.metadata().unwrap().modified().unwrap();
    let mut file = std::fs::File::options().write(true).open(&target).unwrap();
    file.write_all(routes_to("stripe.v1").as_bytes()).unwrap();
    file.set_modified(modified).unwrap();
    wait_for_route(&router, "stripe.v1").await;
}

#[tokio::test]
async fn sighup_is_taken_as_a_reload() {
    let nats = Nats::start().await;
    let router = Router::with(&nats).serve().await;
    router.sighup();
    router.wait_for_log(&["routes reloaded"]).await;
    router.setup().write("routes.yml", routes_to("stripe.new"));
    router.sighup();
    wait_for_route(&router, "stripe.new").await;
}

#[tokio::test]
async fn a_good_reload_logs_what_changed() {
    let nats = Nats::start().await;
    let kept = "stripe.kept: [kept.example.com]\n";
    let setup = Router::with(&nats).hurried().routes(routes_to("stripe.old") + kept);
    let router = setup.serve().await;
    router.setup().write("routes.yml", routes_to("stripe.new") + kept);
    let line = router.wait_for_log(&["INFO", "stripe.old", "stripe.new", "reload"]).await;
    assert!(!line.to_string().contains("stripe.kept"), "{line}");
}

#[tokio::test]
async fn a_broken_empty_or_missing_file_keeps_the_last_good_routes() {
    let nats = Nats::start().await;
    let router = Router::with(&nats).hurried().serve().await;
    let complaint = ["ERROR", "routes.yml"];
    let states = [Some("stripe.other:\n  sites: [a]\n  typs: [b]\n"), Some(""), Some("a: [b"), None];
    for (n, state) in states.into_iter().enumerate() {
        match state {
            Some(text) => router.setup().replace("routes.yml", text),
            None => router.setup().remove("routes.yml"),
        }
        router.wait_for_nth_log(n + 1, &complaint).await;
        assert_eq!(subjects(&router).await, ["stripe.shop"]);
        assert_eq!(router.health().await, 200);
    }
    router.wait_for_log(&["ERROR", "routes.yml", r#""line":3"#, "typs"]).await;

    router.setup().write("routes.yml", routes_to("stripe.mended"));
    wait_for_route(&router, "stripe.mended").await;
    assert_eq!(router.logs(&complaint).len(), states.len());
}

#[tokio::test]
async fn a_broken_file_is_logged_once_however_long_it_stays() {
    let nats = Nats::start().await;
    let router = Router::with(&nats).hurried().accounts_dir().serve().await;
    router.setup().replace("routes.yml", "a: [b");
    router.wait_for_log(&["ERROR", "routes.yml"]).await;
    // Each account that comes into use shows that the files have been read again.
    for name in ["one", "two", "three"] {
        router.setup().write(&format!("accounts/{name}"), "whsec_tenant");
        eventually("the account is known", async || {
            router.post_as(name, "whsec_tenant", Event::untagged()).await.status == 200
        })
        .await;
    }
    assert_eq!(router.logs(&["ERROR", "routes.yml"]).len(), 1);
}

#[tokio::test]
async fn the_first_half_of_a_save_is_never_used_though_it_parses() {
    const SLOWEST_SAVE: Duration = Duration::from_millis(500);
    let nats = Nats::start().await;
    let router = Router::with(&nats).serve().await;
    let mut judged = 0;
    for n in 0..200 {
        let start = Instant::now();
        let mut file = std::fs::File::create(router.setup().path("routes.yml")).unwrap();
        writeln!(file, "stripe.shop:\n  - s{n}.example.com").unwrap();
        tokio::time::sleep(SLOWEST_SAVE / 20).await;
        let halfway = subjects(&router).await;
        writeln!(file, "  - {SITE}").unwrap();
        if start.elapsed() < SLOWEST_SAVE {
            assert_eq!(halfway, ["stripe.shop"]);
            judged += 1;
        } else {
            // This process was held up, so the half may rightly have been taken for the whole.
            let settled = routes_to("stripe.shop") + "  - settled" + &n.to_string();
            router.setup().replace("routes.yml", settled);
            eventually("the routes are whole again", async || {
                let probe = Event::for_site(&format!("settled{n}"));
                !router.post(probe).await.subjects().is_empty()
            })
            .await;
        }
        if judged == 20 {
            break;
        }
    }
    assert_eq!(judged, 20, "too few saves were quick enough to show anything");
}
