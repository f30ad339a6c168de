//! Changing destinations while the router runs.

use super::*;

#[tokio::test]
async fn a_file_that_is_added_or_changed_takes_effect_and_keeps_its_position() {
    let (nats, old, new) = (Nats::start().await, Receiver::start().await, Receiver::start().await);
    let router = Router::with(&nats).destinations_dir().serve().await;
    let first = post(&router).await;
    router.setup().write("config.d/shop.yaml", file(&old, ""));
    drained(&nats, STREAM, 1).await;

    router.setup().replace("config.d/shop.yaml", file(&new, "timeout: 3s\nstart: all"));
    router.wait_for_log(&["destination changed"]).await;
    let second = post(&router).await;
    drained(&nats, STREAM, 1).await;
    assert_eq!((old.ids(), new.ids()), (vec![first], vec![second]));
}

#[tokio::test]
async fn a_broken_file_keeps_its_last_good_version_and_disturbs_no_other() {
    let (nats, shop, other) = (Nats::start().await, Receiver::start().await, Receiver::start().await);
    let setup = Router::with(&nats).destination("shop", file(&shop, "")).destination("never-good", "url: [");
    let router = setup.serve().await;
    router.wait_for_log(&["never-good.yml", "destination is off"]).await;
    for (index, broken) in ["subject: stripe.shop\nurl: nowhere\n", ""].into_iter().enumerate() {
        router.setup().write("config.d/shop.yml", broken);
        router.setup().write("config.d/other.yml", file(&other, ""));
        router.wait_for_nth_log(index + 1, &["shop.yml", "keeping its last good version"]).await;
        let id = post(&router).await;
        shop.wait_for_event(&id).await;
        other.wait_for_event(&id).await;
    }
    assert_eq!(router.logs(&["shop.yml", "keeping its last good version"])[0]["line"], 2);
}

#[tokio::test]
async fn a_removed_file_stops_delivery_and_its_return_goes_on_from_there() {
    let (nats, shop, witness) = (Nats::start().await, Receiver::start().await, Receiver::start().await);
    let setup = Router::with(&nats).destination("shop", file(&shop, "timeout: 2s"));
    let router = setup.destination("witness", file(&witness, "")).serve().await;
    let before = post(&router).await;
    drained(&nats, STREAM, 2).await;
    router.setup().remove("config.d/shop.yml");
    router.wait_for_log(&["destination removed"]).await;
    let during = post(&router).await;
    witness.wait_for_event(&during).await;
    let note = |delivery: &Value| delivery["note"].to_string().contains("its file was removed");
    assert_eq!(traced(&router, &during, "shop", note).await["state"], "pending");
    assert_eq!(shop.count(), 1);

    router.setup().write("config.d/shop.yml", file(&shop, "start: new"));
    drained(&nats, STREAM, 2).await;
    assert_eq!(shop.ids(), [before, during]);
}

#[tokio::test]
async fn a_renamed_file_does_not_send_everything_again() {
    let (nats, receiver) = (Nats::start().await, Receiver::start().await);
    let router = serve(&nats, &receiver, "").await;
    let before = post(&router).await;
    drained(&nats, STREAM, 1).await;
    let setup = router.setup();
    std::fs::rename(setup.path("config.d/shop.yml"), setup.path("config.d/store.yml")).unwrap();
    router.wait_for_log(&["ERROR", "store", "belongs to no current destination"]).await;

    setup.replace("config.d/store.yml", file(&receiver, "start: new"));
    drained(&nats, STREAM, 2).await;
    let after = post(&router).await;
    receiver.wait_for_event(&after).await;
    assert_eq!(receiver.ids(), [before, after]);
}

#[tokio::test]
async fn hidden_files_and_other_endings_are_ignored() {
    let (nats, receiver, ignored) = (Nats::start().await, Receiver::start().await, Receiver::start().await);
    let mut setup = Router::with(&nats).destinations_dir();
    for name in [".hidden.yml", "shop.yml~", "shop.yml.example", "shop.json", "yml", "old.yml/shop.yml"] {
        setup = setup.file(&format!("config.d/{name}"), file(&ignored, ""));
    }
    let router = setup.serve().await;
    router.setup().write("config.d/.shop.yml", file(&ignored, ""));
    router.setup().write("config.d/shop.yml", file(&receiver, ""));
    receiver.wait_for_event(&post(&router).await).await;
    assert_eq!(router.logs(&["destination added"]).len(), 1);
    assert_eq!(ignored.connections(), 0);
}

#[tokio::test]
async fn a_folder_that_goes_missing_stops_nothing() {
    let (nats, receiver) = (Nats::start().await, Receiver::start().await);
    let router = serve(&nats, &receiver, "").await;
    std::fs::rename(router.setup().path("config.d"), router.setup().path("moved")).unwrap();
    router.wait_for_log(&["keeping the last good ones"]).await;
    receiver.wait_for_event(&post(&router).await).await;
}
