//! The pods of deploy/kubernetes, as processes on loopback. `make test-deploy` runs this.

use std::collections::BTreeMap;
use std::process::Command;

use super::*;

/// NATS would read it as a number, were it not quoted.
const NATS_PASSWORD: &str = "12e45f";

struct Manifests(Vec<Value>);

/// The client, cluster and monitoring ports of each server.
type Ports = [[Port; 3]; 3];

fn items(list: &Value) -> &[Value] {
    list.as_array().unwrap()
}

fn text(value: &Value) -> &str {
    value.as_str().unwrap()
}

fn secret() -> Value {
    json!({
        "webhook-secret": SECRET,
        "admin-token": ADMIN_TOKEN,
        "shop-signing-secret": "whsec_shop",
        "nats-password": NATS_PASSWORD,
    })
}

impl Manifests {
    async fn build() -> Self {
        let mut kubectl = Command::new("kubectl");
        kubectl.args(["kustomize", "deploy/kubernetes"]).current_dir(env!("CARGO_MANIFEST_DIR"));
        let built = Process::spawn("kubectl", &mut kubectl).output().await.succeeded();
        Self(built.stdout.split("\n---\n").map(|text| serde_saphyr::from_str(text).unwrap()).collect())
    }

    fn find(&self, kind: &str, name: &str) -> &Value {
        self.0.iter().find(|object| object["kind"] == kind && object["metadata"]["name"] == name).unwrap()
    }

    fn pod(&self, kind: &str, name: &str) -> &Value {
        &self.find(kind, name)["spec"]["template"]["spec"]
    }

    fn start_nats(&self, index: usize, ports: &Ports, dir: &Setup) -> Process {
        let (pod, name) = (self.pod("StatefulSet", "nats"), format!("nats-{index}"));
        let [client, cluster, monitor] = ports[index].each_ref().map(Port::addr);
        let config = text(&self.find("ConfigMap", text(&pod["volumes"][0]["configMap"]["name"]))["data"]["nats.conf"])
            .replace("port: 4222", &format!("listen: \"{client}\""))
            .replace("port: 6222", &format!("listen: \"{cluster}\""))
            .replace("http: 8222", &format!("http: \"{monitor}\""))
            .replace("/data", &name);
        dir.write("nats.conf", config);
        let mut command = Command::new(nats_server());
        command.args(["--config", "nats.conf"]).current_dir(dir.path("")).envs(variables(pod, &name, ports));
        Process::spawn(&name, &mut command)
    }

    /// With the pod's volumes under a folder that stands for its root.
    fn router(&self, ports: &Ports, receiver: &Receiver) -> Setup {
        let pod = self.pod("Deployment", "stripe-router");
        let setup = Setup::new().without("STRIPE_WEBHOOK_SECRET").without("ADMIN_TOKEN");
        let root = format!("file:{}", setup.path("").display());
        for mount in items(&pod["containers"][0]["volumeMounts"]) {
            let volume = items(&pod["volumes"]).iter().find(|volume| volume["name"] == mount["name"]).unwrap();
            let data = match &volume["configMap"]["name"] {
                Value::Null if volume["secret"].is_null() => continue,
                Value::Null => &secret(),
                name => &self.find("ConfigMap", text(name))["data"],
            };
            let local =
                |content| text(content).replace("file:/", &root).replace("http://shop.default.svc", &receiver.url(""));
            let files: Vec<_> =
                data.as_object().unwrap().iter().map(|(name, content)| (name, local(content))).collect();
            let files: Vec<_> = files.iter().map(|(name, content)| (name.as_str(), content.as_str())).collect();
            setup.project(&text(&mount["mountPath"])[1..], &files);
        }
        let variables = variables(pod, "router", ports).into_iter().filter(|(name, _)| !name.ends_with("_ADDR"));
        variables.fold(setup, |setup, (name, value)| setup.env(&name, value.trim_start_matches('/')))
    }
}

/// As Kubernetes sets them, where `$(NAME)` stands for an earlier one.
fn variables(pod: &Value, pod_name: &str, ports: &Ports) -> BTreeMap<String, String> {
    let (mut set, secret) = (BTreeMap::<String, String>::new(), secret());
    for variable in items(&pod["containers"][0]["env"]) {
        let mut value = match (&variable["value"], &variable["valueFrom"]["secretKeyRef"]["key"]) {
            (Value::Null, Value::Null) => pod_name,
            (Value::Null, key) => text(&secret[text(key)]),
            (value, _) => text(value),
        }
        .to_owned();
        for (name, earlier) in &set {
            value = value.replace(&format!("$({name})"), earlier);
        }
        for (index, ports) in ports.iter().enumerate() {
            for (number, port) in [4222, 6222].iter().zip(ports) {
                value = value.replace(&format!("nats-{index}.nats:{number}"), &port.addr().to_string());
            }
        }
        set.insert(text(&variable["name"]).to_owned(), value);
    }
    set
}

#[tokio::test]
#[ignore = "needs kubectl and nats-server 2.11: run `make test-deploy`"]
async fn the_pods_pass_their_probes_and_deliver_and_their_nats_refuses_strangers() {
    let manifests = Manifests::build().await;
    for (kind, name) in [("Deployment", "stripe-router"), ("StatefulSet", "nats")] {
        let labels = &manifests.find(kind, name)["spec"]["template"]["metadata"]["labels"];
        assert_eq!(manifests.find("PodDisruptionBudget", name)["spec"]["selector"]["matchLabels"], *labels);
        assert_eq!(manifests.find("Service", name)["spec"]["selector"], *labels);
    }

    let ports: Ports = [(); 3].map(|()| [(); 3].map(|()| Port::reserve()));
    let dirs = [(); 3].map(|()| Setup::new());
    let _servers = [0, 1, 2].map(|index| manifests.start_nats(index, &ports, &dirs[index]));
    let receiver = Receiver::start().await;
    let router = manifests.router(&ports, &receiver).serve().await;
    for probe in ["startupProbe", "livenessProbe", "readinessProbe"] {
        let path = text(&manifests.pod("Deployment", "stripe-router")["containers"][0][probe]["httpGet"]["path"]);
        eventually(probe, async || router.get(path).await.status == 200).await;
    }
    deliver_one(&router, &receiver).await;

    let [client, cluster, _] = ports[0].each_ref().map(Port::addr);
    let stranger = async_nats::connect(client.to_string()).await.unwrap_err();
    assert_eq!(stranger.kind(), async_nats::ConnectErrorKind::AuthorizationViolation);
    let listen = Port::reserve();
    let config =
        format!("cluster {{ name: stripe-router, listen: \"{}\", routes: [\"nats://{cluster}\"] }}", listen.addr());
    let peer = Nats::start_with(&format!("server_name: stranger\n{config}")).await;
    peer.process().wait_for_line(1, &["Authorization Violation"]).await;
}
