//! Two routers that differ only in their RIB.
//!
//! `eth<n>` has 198.18.n.1/24 and 2001:db8:n::1/64, and its far end is `far<n>`.

use std::collections::BTreeSet;

use holdfast_tests::{FpmMode, Frr, HoldfastRib, Netns, wait_for};

use crate::stream::Stream;

pub const LINKS: u32 = 4;

pub struct Twins {
    zebra: Frr,
    ours: HoldfastRib,
    routers: [Netns; 2],
    streams: [Stream; 2],
    history: Vec<String>,
}

fn router(name: &str) -> Netns {
    let netns = Netns::new(name);
    netns.sysctl("net.ipv6.conf.all.keep_addr_on_down", "1");
    for n in 1..=LINKS {
        let (near, far) = (10 + n, 20 + n);
        netns.ip_batch(&format!(
            "link add eth{n} index {near} type veth peer name far{n} index {far}\n\
             address add 198.18.{n}.1/24 dev eth{n}\naddress add 2001:db8:{n}::1/64 dev eth{n}\n\
             link set far{n} up\nlink set eth{n} up\n"
        ));
    }
    netns
}

impl Twins {
    pub fn start(mode: FpmMode) -> Self {
        let routers = ["zebra", "holdfast"].map(router);
        let streams = routers.each_ref().map(Stream::listen);
        let zebra = Frr::builder(&routers[0])
            .fpm(mode, streams[0].address)
            .daemon("staticd", "")
            .start();
        zebra.configure("zebra route-map delay-timer 0");
        // This zebra's default, where later ones and ours have it on.
        let mut config =
            "no ip nht resolve-via-default\nno ipv6 nht resolve-via-default\n".to_owned();
        if mode == FpmMode::Inline {
            config += "no fpm use-next-hop-groups\n";
        }
        let ours = HoldfastRib::builder(&routers[1])
            .fpm(streams[1].address)
            .config(&config)
            .start();
        let mut twins = Self {
            zebra,
            ours,
            routers,
            streams,
            history: Vec::new(),
        };
        // This zebra leaves numbered tables out of its replay, so the first marker must come later.
        twins.expect("198.18.1.0/24", "%11x1");
        twins.settle("start");
        twins
    }

    pub fn configure(&mut self, lines: &str) {
        self.zebra.configure(lines);
        self.ours.configure(lines);
        self.settle(lines);
    }

    pub fn ip(&mut self, words: &str) {
        self.routers
            .iter()
            .for_each(|router| drop(router.ip(words)));
        self.settle(&format!("ip {words}"));
    }

    /// Waits until both have a route with these paths, so that agreement is not on a wrong table.
    #[track_caller]
    pub fn expect(&self, key: &str, paths: &str) {
        wait_for(&format!("{key} has the paths {paths:?}"), || {
            let both = self
                .streams
                .each_ref()
                .map(|it| it.table().remove(key).unwrap_or_default());
            let is_right = |line: &String| line.split(" proto").next() == Some(paths);
            both.iter()
                .all(is_right)
                .then_some(())
                .ok_or(format!("{both:?}"))
        });
    }

    pub fn routes(&self) -> usize {
        self.streams[1].table().len()
    }

    /// A marker route shows that both streams have got past the step.
    fn settle(&mut self, step: &str) {
        self.history.push(step.into());
        let count = self.history.len();
        let marker = format!("198.19.{}.{}/32", count / 256, count % 256);
        let line = format!("ip route {marker} blackhole table 99");
        self.zebra.configure(&line);
        self.ours.configure(&line);
        wait_for("the tables are equal", || {
            let [zebra, ours] = self.streams.each_ref().map(Stream::table);
            if zebra == ours && ours.contains_key(&format!("{marker} table 99")) {
                return Ok(());
            }
            let keys: BTreeSet<_> = zebra.keys().chain(ours.keys()).collect();
            let differing = keys
                .into_iter()
                .filter(|&key| zebra.get(key) != ours.get(key));
            let lines = differing.map(|key| {
                format!(
                    "\n{key}: zebra {:?}, ours {:?}",
                    zebra.get(key),
                    ours.get(key)
                )
            });
            Err(format!(
                "{}\nafter:\n{}",
                lines.collect::<String>(),
                self.history.join("\n")
            ))
        });
    }
}
