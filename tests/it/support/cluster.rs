//! Three nats-servers in one JetStream cluster.

use std::time::Duration;

use serde_json::{Value, json};

use super::{Nats, Port, eventually};

pub struct Cluster {
    pub nodes: Vec<Nats>,
    _route_ports: [Port; 3],
}

impl Cluster {
    /// Returns once a stream of three replicas can be made.
    pub async fn start() -> Self {
        let ports = [Port::reserve(), Port::reserve(), Port::reserve()];
        let routes = ports.each_ref().map(|p| format!("\"nats://{}\"", p.addr()));
        let mut nodes = Vec::new();
        for (index, port) in ports.iter().enumerate() {
            let config = format!(
                "server_name: n{index}\ncluster {{ name: test, listen: \"{}\", routes: [{}] }}",
                port.addr(),
                routes.join(", "),
            );
            nodes.push(Nats::start_with(&config).await);
        }
        let probe = json!({"name": "probe", "num_replicas": 3});
        eventually("the cluster has formed", async || {
            let reply = ask(&nodes[0], "STREAM.CREATE.probe", probe.clone()).await;
            reply.is_some_and(|reply| reply["error"].is_null())
        })
        .await;
        nodes[0].delete_stream("probe").await;
        Self { nodes, _route_ports: ports }
    }

    /// Every node, as `NATS_URL` takes them.
    pub fn url(&self) -> String {
        let urls: Vec<_> = self.nodes.iter().map(Nats::url).collect();
        urls.join(",")
    }

    /// A node that has not been stopped or killed.
    pub fn any(&self) -> &Nats {
        let running = self.nodes.iter().find(|node| node.is_running());
        running.expect("a node is running")
    }

    /// The index in `nodes` of the running node that leads `stream`, once there is one.
    pub async fn leader(&self, stream: &str) -> usize {
        eventually(&format!("{stream} has a leader"), async || {
            let endpoint = format!("STREAM.INFO.{stream}");
            let info = ask(self.any(), &endpoint, Value::Null).await?;
            let name = info["cluster"]["leader"].as_str()?;
            let index: usize = name.strip_prefix('n')?.parse().ok()?;
            self.nodes[index].is_running().then_some(index)
        })
        .await
    }
}

/// During an election requests are dropped, so it is quicker to ask again than to wait.
async fn ask(node: &Nats, endpoint: &str, body: Value) -> Option<Value> {
    let reply = tokio::time::timeout(Duration::from_secs(1), node.try_api(endpoint, body));
    reply.await.ok()?
}
