//! An FPM server that folds what it gets into a table.

use std::collections::BTreeMap;
use std::io::Read;
use std::net::{SocketAddr, TcpListener};
use std::sync::{Arc, Mutex};
use std::thread;

use holdfast_fpm::*;
use holdfast_tests::Netns;

#[derive(Default)]
struct State {
    objects: BTreeMap<NexthopId, NexthopKind>,
    routes: BTreeMap<RouteKey, Route>,
}

pub struct Stream {
    pub address: SocketAddr,
    state: Arc<Mutex<State>>,
}

impl Stream {
    /// zebra reconnects as it is configured, and each connection starts a new table.
    pub fn listen(netns: &Netns) -> Self {
        let listener = netns.enter(|| TcpListener::bind("127.0.0.1:0")).unwrap();
        let (address, state) = (
            listener.local_addr().unwrap(),
            Arc::<Mutex<State>>::default(),
        );
        let shared = Arc::clone(&state);
        thread::spawn(move || {
            for mut stream in listener.incoming().flatten() {
                *shared.lock().unwrap() = State::default();
                let (mut frames, mut bytes) = (FrameBuffer::default(), [0; 4096]);
                while let Ok(length @ 1..) = stream.read(&mut bytes) {
                    frames.extend(&bytes[..length]);
                    while let Some(frame) = frames.next_frame().unwrap() {
                        let mut messages = Vec::new();
                        Decoder::default().frame(frame, &mut messages).unwrap();
                        let mut state = shared.lock().unwrap();
                        messages
                            .into_iter()
                            .for_each(|message| state.apply(message));
                    }
                }
            }
        });
        Self { address, state }
    }

    /// A line for each route, without ids. Which link gets `fe80::/64` is a matter of timing.
    pub fn table(&self) -> BTreeMap<String, String> {
        let state = self.state.lock().unwrap();
        let routes = state
            .routes
            .values()
            .map(|route| (route.key.to_string(), state.describe(route)));
        routes.filter(|(key, _)| key != "fe80::/64").collect()
    }
}

fn path_text(path: &Path, weight: u16) -> String {
    let gateway = path.gateway.map_or(String::new(), |it| it.to_string());
    let onlink = if path.onlink { " onlink" } else { "" };
    format!("{gateway}%{}x{weight}{onlink}", path.interface)
}

impl State {
    fn apply(&mut self, message: Message) {
        match message {
            Message::NewRoute(route) => drop(self.routes.insert(route.key, route)),
            Message::DeleteRoute(key) => drop(self.routes.remove(&key)),
            Message::NewNexthop(nexthop) => drop(self.objects.insert(nexthop.id, nexthop.kind)),
            Message::DeleteNexthop(id) => drop(self.objects.remove(&id)),
            _ => {}
        }
    }

    fn expand(&self, id: NexthopId, weight: u16) -> Vec<String> {
        match self.objects.get(&id) {
            Some(NexthopKind::Path(path)) => vec![path_text(path, weight)],
            Some(NexthopKind::Blackhole) => vec!["Blackhole".into()],
            Some(NexthopKind::Group(group)) => group
                .members
                .iter()
                .flat_map(|it| self.expand(it.id, it.weight))
                .collect(),
            None => vec!["undefined".into()],
        }
    }

    fn describe(&self, route: &Route) -> String {
        let mut paths = match &route.target {
            Target::Nexthop(id) => self.expand(*id, 1),
            Target::Paths(paths) => paths
                .iter()
                .map(|it| path_text(&it.path, it.weight))
                .collect(),
            Target::Discard(discard) => vec![format!("{discard:?}")],
            other => panic!("{other:?}"),
        };
        paths.sort();
        paths.dedup();
        let (protocol, metric, source) = (route.protocol, route.metric, route.preferred_source);
        format!(
            "{} proto {protocol} metric {metric:?} src {source:?}",
            paths.join(", ")
        )
    }
}
