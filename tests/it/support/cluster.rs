//! Three nats-servers in one JetStream cluster.

use std::time::Duration;

use serde_json::{Value, json};

use super::{Nats, Port, Proxy, eventually};

const NO_PEERS: u64 = 10005;
const NO_STREAM: u64 = 10059;

pub struct Cluster {
    pub nodes: Vec<Nats>,
    /// The two nodes that each proxy joins.
    links: Vec<([usize; 2], Proxy)>,
    _route_ports: [Port; 4],
}

impl Cluster {
    /// Returns once a stream of three replicas can be made.
    pub async fn start() -> Self {
        Self::start_with(false).await
    }

    /// A cluster whose nodes reach each other only through proxies, for `isolate`.
    pub async fn with_proxies() -> Self {
        Self::start_with(true).await
    }

    /// On a busy machine, the leader of a new 2.10 cluster may go on finding too few peers for over a minute, though all
    /// three nodes follow it. Such a cluster is replaced.
    async fn start_with(proxies: bool) -> Self {
        for _ in 0..5 {
            let cluster = Self::spawn(proxies).await;
            if cluster.has_formed().await {
                return cluster;
            }
        }
        panic!("five clusters in a row had no peers for a stream of three replicas");
    }

    async fn spawn(proxies: bool) -> Self {
        let ports = [(); 4].map(|()| Port::reserve());
        let (mut nodes, mut links) = (Vec::new(), Vec::new());
        for index in 0..3 {
            let mut routes = Vec::new();
            for (other, port) in ports[..3].iter().enumerate() {
                if proxies && other != index {
                    let proxy = Proxy::start(port.addr()).await;
                    routes.push(proxy.nats_url());
                    links.push(([index, other], proxy));
                } else {
                    routes.push(format!("nats://{}", port.addr()));
                }
            }
            // Nodes tell each other their addresses. Nothing listens at the fourth, so none goes round a proxy.
            let (listen, advertised) = (ports[index].addr(), ports[if proxies { 3 } else { index }].addr());
            let config = format!(
                "server_name: n{index}\n\
                 cluster {{ name: test, listen: \"{listen}\", advertise: \"{advertised}\", routes: {routes:?} }}"
            );
            nodes.push(Nats::start_with(&config).await);
        }
        Self { nodes, links, _route_ports: ports }
    }

    async fn has_formed(&self) -> bool {
        let code =
            async |endpoint, body| Some(ask(&self.nodes[0], endpoint, body).await?["error"]["err_code"].as_u64());
        let mut refusals = 0;
        let is_created = eventually("the cluster has formed", async || {
            let error = code("STREAM.CREATE.probe", json!({"name": "probe", "num_replicas": 3})).await?;
            refusals += usize::from(error == Some(NO_PEERS));
            (error.is_none() || refusals > 100).then_some(error.is_none())
        })
        .await;
        // A deletion whose answer is lost is asked for again, and then finds no stream.
        let is_deleted =
            async || matches!(code("STREAM.DELETE.probe", Value::Null).await, Some(None | Some(NO_STREAM)));
        eventually("the probe is deleted", is_deleted).await;
        is_created
    }

    /// Passes nothing between this node and the others. All three go on running, and clients can reach each.
    pub fn isolate(&self, node: usize) {
        self.links.iter().filter(|(ends, _)| ends.contains(&node)).for_each(|(_, proxy)| proxy.stall());
    }

    pub fn heal(&self) {
        self.links.iter().for_each(|(_, proxy)| proxy.restore());
    }

    /// Has `node` lead `stream`. Needs nats-server 2.11.
    pub async fn make_leader(&self, stream: &str, node: usize) {
        let (endpoint, preferred) = (format!("STREAM.LEADER.STEPDOWN.{stream}"), format!("n{node}"));
        eventually(&format!("{preferred} leads {stream}"), async || {
            let leads = self.leader(stream).await == node;
            if !leads {
                ask(self.any(), &endpoint, json!({"placement": {"preferred": preferred}})).await;
            }
            leads
        })
        .await;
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
