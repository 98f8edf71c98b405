//! A table with the shape of the Internet's, for runs that are given none.
//!
//! The shape is two histograms, counted in a Tier-1 table: the prefixes of each length, and the
//! blocks of a few lengths that hold any longer prefix. The second is the clustering, which sets
//! the size of a trie. Blocks are drawn from the top down, and crowded ones attract more.

use foldhash::HashSet;
use ipnet::IpNet;
use rand::Rng;
use rand::seq::{IndexedRandom, SliceRandom};

use super::{Table, is_reserved, random_address};

struct Shape {
    root: &'static str,
    /// Both are pairs of length and count, shortest first.
    blocks: &'static [(u8, usize)],
    prefixes: &'static [(u8, usize)],
}

#[rustfmt::skip]
const IPV4: Shape = Shape {
    root: "0.0.0.0/0",
    blocks: &[
        (8, 215), (12, 2928), (16, 25_398), (18, 64_989), (20, 140_640), (22, 248_380), (24, 451),
    ],
    prefixes: &[
        (8, 16), (9, 13), (10, 38), (11, 103), (12, 299), (13, 581), (14, 1203), (15, 2100),
        (16, 13_490), (17, 8235), (18, 13_798), (19, 24_870), (20, 42_611), (21, 50_750),
        (22, 108_623), (23, 96_510), (24, 537_698), (25, 20), (26, 3), (27, 11), (28, 18),
        (29, 17), (30, 3), (31, 3), (32, 886),
    ],
};

#[rustfmt::skip]
const IPV6: Shape = Shape {
    root: "2000::/3",
    blocks: &[
        (12, 10), (16, 59), (20, 610), (24, 7224), (28, 18_708), (32, 10_906), (36, 14_590),
        (40, 19_078), (44, 25_903), (48, 104),
    ],
    prefixes: &[
        (16, 1), (19, 1), (20, 16), (21, 3), (22, 7), (23, 8), (24, 30), (25, 8), (26, 15),
        (27, 20), (28, 193), (29, 4371), (30, 650), (31, 284), (32, 22_548), (33, 2926),
        (34, 2603), (35, 1043), (36, 5996), (37, 880), (38, 1617), (39, 1377), (40, 13_418),
        (41, 903), (42, 2301), (43, 1001), (44, 14_365), (45, 1553), (46, 3039), (47, 3153),
        (48, 75_488), (49, 11), (50, 3), (52, 1), (55, 1), (56, 24), (58, 20), (60, 2), (64, 184),
        (112, 2), (122, 1), (124, 4), (125, 9), (126, 19), (127, 42), (128, 6),
    ],
};

pub fn table(random: &mut impl Rng) -> Table {
    Table {
        ipv4: IPV4.generate(random),
        ipv6: IPV6.generate(random),
    }
}

impl Shape {
    fn generate(&self, random: &mut impl Rng) -> Vec<IpNet> {
        let mut levels = vec![vec![self.root.parse::<IpNet>().expect("a constant")]];
        for &(length, count) in self.blocks {
            levels.push(draw(&levels[levels.len() - 1], length, count, random));
        }
        let mut prefixes = Vec::new();
        for &(length, count) in self.prefixes {
            let level = self.blocks.partition_point(|&(block, _)| block < length);
            prefixes.extend(draw(&levels[level], length, count, random));
        }
        prefixes.sort_unstable();
        prefixes
    }
}

/// Distinct subnets of `parents`: one of each in turn, and the rest beside an earlier draw.
fn draw(parents: &[IpNet], length: u8, count: usize, random: &mut impl Rng) -> Vec<IpNet> {
    let mut unused = parents.to_vec();
    unused.shuffle(random);
    let (mut drawn, mut seen) = (Vec::new(), HashSet::default());
    let mut parents_drawn: Vec<IpNet> = Vec::new();
    while drawn.len() < count {
        let parent = unused
            .pop()
            .or_else(|| parents_drawn.choose(random).copied());
        let parent = parent.unwrap_or(parents[0]);
        let subnet = IpNet::new_assert(random_address(parent, random), length).trunc();
        if !is_reserved(subnet) && seen.insert(subnet) {
            drawn.push(subnet);
            parents_drawn.push(parent);
        }
    }
    drawn
}

/// The table and, in each prefix, up to nine of the subnets that are four bits longer.
pub fn tenfold(table: &Table) -> Table {
    let grow = |prefixes: &[IpNet]| {
        let mut grown = prefixes.to_vec();
        for prefix in prefixes {
            let subnets = prefix.subnets(prefix.prefix_len() + 4);
            grown.extend(subnets.into_iter().flatten().take(9));
        }
        grown.sort_unstable();
        grown.dedup();
        grown
    };
    Table {
        ipv4: grow(&table.ipv4),
        ipv6: grow(&table.ipv6),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::workload::seeded;

    #[test]
    fn the_table_has_the_lengths_and_clustering_of_its_shape() {
        let table = table(&mut seeded(1, "table"));
        for (shape, prefixes) in [(IPV4, &table.ipv4), (IPV6, &table.ipv6)] {
            assert!(prefixes.is_sorted_by(|a, b| a < b));
            assert!(!prefixes.iter().any(|&it| is_reserved(it)));
            for &(length, count) in shape.prefixes {
                let found = prefixes.iter().filter(|it| it.prefix_len() == length);
                assert_eq!(found.count(), count, "/{length}");
            }
            for &(length, count) in shape.blocks {
                let longer = prefixes.iter().filter(|it| it.prefix_len() > length);
                let blocks: HashSet<_> =
                    (longer.map(|it| IpNet::new_assert(it.addr(), length).trunc())).collect();
                assert!(
                    blocks.len().abs_diff(count) <= count / 20,
                    "/{length}: {}",
                    blocks.len()
                );
            }
        }
    }

    #[test]
    fn the_seed_alone_decides() {
        let [first, again, other] = [1, 1, 2].map(|seed| IPV6.generate(&mut seeded(seed, "table")));
        assert!(first == again && first != other);
    }

    #[test]
    fn tenfold_adds_nine_subnets_where_they_fit() {
        let grown = tenfold(&Table {
            ipv4: ["192.0.2.0/24", "203.0.113.1/32"]
                .map(|it| it.parse().unwrap())
                .into(),
            ipv6: vec!["2001:db8::/32".parse().unwrap()],
        });
        assert_eq!((grown.ipv4.len(), grown.ipv6.len()), (11, 10));
    }
}
